//! Where the parts of C = Λ'Z'WZΛ + Q lie, for weights W that change at every step.

use super::composites::Solve;
use crate::control::Control;
use crate::error::Result;
use crate::math::small::lower_triangle;
use crate::math::{pattern::Pattern, rows::Rows};
use crate::model::sparse::equations::{add_priors, locate, Load, Loads, Summand, Sums};
use crate::model::sparse::Sparse;
use std::collections::HashMap;

/// One term of the product of a pair of effects: φ × φ × two unknowns, which meet at a `position`.
pub struct Product {
    pub pair: u32,
    pub factors: [u32; 2],
    pub position: u32,
    /// A half, unless the position is on the diagonal.
    pub share: f64,
}

pub struct Equations {
    /// Of u alone. It has the targets' pairs too, so that their variances are in the inverse.
    pub pattern: Pattern,
    pub loads: Loads,
    pub priors: Vec<Summand>,
    pub pair_count: usize,
    pub products: Vec<Product>,
    /// One for each composite, whose pairs have no products.
    pub solves: Vec<Solve>,
}

impl Equations {
    /// Also gives each of the two `z` as loadings on the pairs. `sums` has the composites' effects.
    pub fn new(
        model: &Sparse,
        (z, sums): (&[Rows; 2], &Rows),
        control: Control,
    ) -> Result<(Self, [Rows; 2])> {
        let (design, q) = (&model.design, model.design.q());
        let entries = z.iter().flat_map(|z| (0..z.height()).map(|i| z.row(i).len().pow(2)));
        control.reserve("model", 32.0 * entries.sum::<usize>() as f64)?;
        let (mut numbers, mut pairs) = (HashMap::new(), Vec::new());
        let over_pairs = z.each_ref().map(|z| {
            let mut rows = Rows::new(usize::MAX);
            for i in 0..z.height() {
                let row: Vec<(usize, f64)> = z.row(i).collect();
                rows.push(lower_triangle(row.len()).map(|(a, b)| {
                    let number = numbers.entry((row[a].0, row[b].0)).or_insert_with_key(|&pair| {
                        pairs.push(pair);
                        pairs.len() - 1
                    });
                    (*number, row[a].1 * row[b].1 * if a == b { 1.0 } else { 2.0 })
                }));
            }
            rows
        });
        control.check()?;

        let (loads, mut priors) = (Loads::new(design, &model.layout), Sums::new());
        add_priors(design, &model.layout, &mut priors);
        let loads_of = |effect: usize| loads.of(effect).iter();
        let meetings =
            pairs.iter().enumerate().filter(|own| own.1 .0 < q).flat_map(|(pair, &(i, j))| {
                loads_of(i).flat_map(move |a| loads_of(j).map(move |b| (pair as u32, a, b)))
            });
        let ends = meetings.clone().map(|(_, a, b)| (a.unknown, b.unknown));
        let ends = ends.chain(priors.values().flatten().map(|&(a, b, _)| (a, b)));
        let both_ways =
            ends.flat_map(|(a, b)| [(a as usize, b as usize, 1.0), (b as usize, a as usize, 1.0)]);
        let edges = Rows::from_triplets(q, q, both_ways);
        let pattern = Pattern::new(
            &Rows::collect(q, q, |i| edges.row(i)),
            0,
            &design.constraints(),
            control,
        )?;

        let place = |load: &Load| pattern.place[load.unknown as usize];
        let product = |(pair, a, b): (u32, &Load, &Load)| Product {
            pair,
            factors: [a.factor, b.factor],
            position: pattern.position(place(a), place(b)).expect("the pattern has it") as u32,
            share: if a.unknown == b.unknown { 1.0 } else { 0.5 },
        };
        let products = meetings.map(product).collect();
        let loads = loads.placed(q, &pattern.place);
        let summand = |(factors, entries)| Summand { factors, entries: locate(&pattern, entries) };
        let priors = priors.into_iter().map(summand).collect();
        let solves = Solve::plan(sums, &pairs, (&pattern, &loads), control)?;
        Ok((
            Equations { pattern, loads, priors, pair_count: pairs.len(), products, solves },
            over_pairs,
        ))
    }
}
