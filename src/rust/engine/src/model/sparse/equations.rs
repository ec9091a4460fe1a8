//! The mixed-model equations as sums of fixed entries times products of φ.

use super::groups::Groups;
use super::layout::Layout;
use crate::control::Control;
use crate::design::Design;
use crate::error::Result;
use crate::math::lanes::{weighted_sum, Lanes};
use crate::math::small::packed;
use crate::math::{pattern::Pattern, rows::Rows};
use nalgebra::DMatrix;
use std::collections::BTreeMap;

pub struct Entry {
    pub position: u32,
    pub row: u32,
    pub column: u32,
    pub value: f64,
}

impl Entry {
    /// With that of its mirror image.
    #[inline(always)]
    pub fn weight(&self) -> f64 {
        if self.row == self.column {
            self.value
        } else {
            2.0 * self.value
        }
    }
}

/// Entries of C's lower triangle that share the coefficient φᵢφⱼφₖ.
pub struct Summand {
    pub factors: [usize; 3],
    pub entries: Vec<Entry>,
}

impl Summand {
    #[inline(always)]
    pub fn coefficient(&self, phi: &[Lanes]) -> Lanes {
        let [i, j, k] = self.factors;
        phi[i] * phi[j] * phi[k]
    }

    /// x'Mx for its entries M.
    #[inline(always)]
    pub fn form(&self, x: &[Lanes]) -> Lanes {
        let mut form = Lanes::ZERO;
        for entry in &self.entries {
            form += x[entry.row as usize] * x[entry.column as usize] * entry.weight();
        }
        form
    }

    /// Carries a `slope` in its coefficient to the slopes in φ.
    #[inline(always)]
    pub fn add_slopes(&self, slope: Lanes, phi: &[Lanes], slopes: &mut [Lanes]) {
        let [i, j, k] = self.factors;
        slopes[i] += slope * phi[j] * phi[k];
        slopes[j] += slope * phi[i] * phi[k];
        slopes[k] += slope * phi[i] * phi[j];
    }
}

/// One entry of Λ: `effect` gets φ[`factor`] times `unknown`. β is its own unknown, times 1.
#[derive(Clone, Copy)]
pub struct Load {
    pub effect: u32,
    pub unknown: u32,
    pub factor: u32,
}

/// Λ's entries in order of effect.
pub struct Loads {
    pub all: Vec<Load>,
    starts: Vec<usize>,
}

pub struct Equations {
    pub pattern: Pattern,
    pub summands: Vec<Summand>,
    /// With these there are no summands, and the pattern is that of the coefficients alone.
    pub groups: Option<Groups>,
    pub loads: Loads,
    pub change_of_basis: Rows,
    /// [Z X] in the engine's basis, and the fixed parts of S.
    columns: Rows,
    error_parts: Vec<Rows>,
}

/// For each part of S, [Z X]'Sy and y'Sy.
#[derive(Clone, Default)]
pub struct Response {
    pub cross: Vec<Lanes>,
    pub squares: Vec<Lanes>,
    /// The ordinary least squares β, if the design asks for it.
    pub ols: Option<Vec<Lanes>>,
}

/// For each triple of factors in φ, the entries (a, b, value) of C that it multiplies.
pub type Sums = BTreeMap<[usize; 3], Vec<(u32, u32, f64)>>;

impl Loads {
    pub fn new(design: &Design, layout: &Layout) -> Self {
        let (mut all, mut starts) = (Vec::new(), vec![0]);
        let mut add_effect = |first: usize, index: usize, factors: usize| {
            let load = |j| Load {
                effect: (first + index) as u32,
                unknown: (first + j) as u32,
                factor: (factors + packed(index, j)) as u32,
            };
            all.extend((0..=index).map(load));
            starts.push(all.len());
        };
        for (term, layout) in design.terms.iter().zip(&layout.terms) {
            for first in term.effects.clone().step_by(term.dim) {
                (0..term.dim).for_each(|index| add_effect(first, index, layout.lambda.start));
            }
        }
        (design.q()..design.q() + design.p()).for_each(|beta| add_effect(beta, 0, 0));
        Loads { all, starts }
    }

    /// Those of the first `count` effects, with each unknown at its `place`.
    pub fn placed(&self, count: usize, place: &[usize]) -> Self {
        let placed = |load: &Load| Load { unknown: place[load.unknown as usize] as u32, ..*load };
        let all = self.all[..self.starts[count]].iter().map(placed).collect();
        Loads { all, starts: self.starts[..=count].to_vec() }
    }

    pub fn of(&self, effect: usize) -> &[Load] {
        &self.all[self.starts[effect]..self.starts[effect + 1]]
    }

    /// x += Λ'k, for the entries of k.
    pub fn scatter(&self, k: impl Iterator<Item = (usize, f64)>, phi: &[Lanes], x: &mut [Lanes]) {
        for (effect, value) in k {
            for load in self.of(effect) {
                x[load.unknown as usize] += phi[load.factor as usize] * value;
            }
        }
    }

    /// Adds the lower triangle of Λ'MΛ times φ[`coefficient`].
    fn add_congruence(&self, matrix: &Rows, coefficient: usize, sums: &mut Sums) {
        for (i, j, value) in matrix.triplets() {
            for a in self.of(i) {
                for b in self.of(j).iter().filter(|b| b.unknown <= a.unknown) {
                    let (low, high) = (a.factor.min(b.factor), a.factor.max(b.factor));
                    let entries = sums.entry([low as usize, high as usize, coefficient]);
                    entries.or_default().push((a.unknown, b.unknown, value));
                }
            }
        }
    }
}

/// [Z X] in the engine's basis.
fn design_columns(design: &Design, change_of_basis: &Rows) -> Rows {
    let (p, q) = (design.p(), design.q());
    let (z, mut columns) = (design.z.product(change_of_basis), Rows::new(q + p));
    for i in 0..design.n() {
        columns.push(z.row(i).chain((0..p).map(|j| (q + j, design.x.q[(i, j)]))));
    }
    columns
}

/// The fixed parts of S.
fn error_parts(design: &Design, layout: &Layout) -> Vec<Rows> {
    let residual = &design.residual;
    let scaling =
        Rows::diagonal(residual.variances.iter().map(|variance| (layout.unit / variance).sqrt()));
    residual.precision.parts().iter().map(|part| scaling.product(part).product(&scaling)).collect()
}

/// Adds diag(Q, 0).
pub fn add_priors(design: &Design, layout: &Layout, sums: &mut Sums) {
    for (term, layout) in design.terms.iter().zip(&layout.terms) {
        let unknown =
            |level: usize, index: usize| (term.effects.start + level * term.dim + index) as u32;
        for (part, coefficient) in term.precision.parts().iter().zip(layout.coefficients.clone()) {
            let lower = part.triplets().filter(|entry| entry.1 <= entry.0);
            let entries = lower.flat_map(|(i, j, value)| {
                (0..term.dim).map(move |k| (unknown(i, k), unknown(j, k), value))
            });
            sums.entry([0, 0, coefficient]).or_default().extend(entries);
        }
    }
}

/// The factor's pattern, with the effects in a fill-reducing order and the coefficients last.
fn factor_pattern(design: &Design, sums: &Sums, control: Control) -> Result<Pattern> {
    let (q, dense) = (design.shrunk().start, design.shrunk().len() + design.p());
    let entries = sums.values().flatten().map(|&(a, b, _)| (a as usize, b as usize));
    let among_effects = entries.filter(|&(a, _)| a < q);
    let edges =
        Rows::from_triplets(q, q, among_effects.flat_map(|(a, b)| [(a, b, 1.0), (b, a, 1.0)]));
    Pattern::new(&Rows::collect(q, q, |i| edges.row(i)), dense, &design.constraints(), control)
}

impl Equations {
    /// Only tests forgo the groups.
    pub fn new(
        design: &Design,
        layout: &Layout,
        by_groups: bool,
        control: Control,
    ) -> Result<Self> {
        let (n, p, q) = (design.n(), design.p(), design.q());
        control
            .reserve("model", 64.0 * (design.z.entry_count() + n * (p + 2) + q * (p + 4)) as f64)?;
        let change_of_basis = layout.change_of_basis(design);
        let (columns, error_parts) =
            (design_columns(design, &change_of_basis), error_parts(design, layout));

        let (mut loads, mut sums) = (Loads::new(design, layout), Sums::new());
        let groups = by_groups.then(|| Groups::new(design, layout, (&columns, &loads), control));
        if let Some(groups) = groups.transpose()?.flatten() {
            let pattern = Pattern::new(&Rows::new(0), groups.factors.len(), &[], control)?;
            let (loads, summands) = (loads.placed(q + p, &groups.place), Vec::new());
            let groups = Some(groups);
            return Ok(Equations {
                pattern,
                summands,
                groups,
                loads,
                change_of_basis,
                columns,
                error_parts,
            });
        }
        let transposed = columns.transpose();
        let widest = design.terms.iter().map(|term| term.dim).max().unwrap_or(1);
        for (part, coefficient) in error_parts.iter().zip(layout.residual.clone()) {
            control.reserve("model", part.product_bytes(&columns))?;
            let weighted = part.product(&columns);
            control.reserve("factor", (2 * widest) as f64 * transposed.product_bytes(&weighted))?;
            loads.add_congruence(&transposed.product(&weighted), coefficient, &mut sums);
            control.check()?;
        }
        add_priors(design, layout, &mut sums);

        let pattern = factor_pattern(design, &sums, control)?;
        for load in &mut loads.all {
            load.unknown = pattern.place[load.unknown as usize] as u32;
        }
        let summands = (sums.into_iter())
            .map(|(factors, entries)| Summand { factors, entries: locate(&pattern, entries) })
            .collect();
        Ok(Equations {
            pattern,
            summands,
            groups: None,
            loads,
            change_of_basis,
            columns,
            error_parts,
        })
    }

    pub fn summarise(&self, design: &Design, y: &[Lanes], response: &mut Response) {
        let size = self.columns.width();
        response.cross.clear();
        response.cross.resize(size * self.error_parts.len(), Lanes::ZERO);
        response.squares.clear();
        vectorised!(for (index, part) in self.error_parts.iter().enumerate() {
            let (cross, mut square) = (&mut response.cross[index * size..][..size], Lanes::ZERO);
            for (i, &value) in y.iter().enumerate() {
                let weighted = part.dot_lanes(i, y);
                square += weighted * value;
                self.columns.scatter(i, weighted, cross);
            }
            response.squares.push(square);
        });
        response.ols = design.ols.then(|| {
            let times = |matrix: &DMatrix<f64>, vector: &[Lanes]| -> Vec<Lanes> {
                matrix.column_iter().map(|column| weighted_sum(column.as_slice(), vector)).collect()
            };
            times(&design.gram_inverse, &times(&design.x.q, y))
        });
    }
}

/// Places entries in the factor's storage, merging those that coincide.
pub fn locate(pattern: &Pattern, entries: Vec<(u32, u32, f64)>) -> Vec<Entry> {
    let place = |(a, b, value): (u32, u32, f64)| {
        let (row, column) = (pattern.place[a as usize], pattern.place[b as usize]);
        let position = pattern.position(row, column).expect("the pattern holds every entry");
        Entry { position: position as u32, row: row as u32, column: column as u32, value }
    };
    let mut entries: Vec<Entry> = entries.into_iter().map(place).collect();
    entries.sort_by_key(|entry| entry.position);
    entries.dedup_by(|later, earlier| {
        let same = later.position == earlier.position;
        if same {
            earlier.value += later.value;
        }
        same
    });
    entries
}
