//! A mixed model's design and targets, from R's lists.

use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Handle, Outcome};
use pbsae_engine::control::try_memory;
use pbsae_engine::design::{
    Composites, DesignRows, Map, Precision, Repeated, Shape, Structure, TargetRows, TermRows,
    Working,
};
use pbsae_engine::math::rows::Rows;
use std::sync::Arc;

type Read<T> = fn(&Fields) -> Outcome<T>;

/// For a design whose errors are independent.
fn reordered(design: &DesignRows, order: &[usize]) -> DesignRows {
    let mut z = Rows::new(design.z.width());
    order.iter().for_each(|&i| z.push(design.z.row(i)));
    DesignRows {
        x: design.x.select_rows(order),
        z,
        terms: design.terms.clone(),
        variances: order.iter().map(|&i| design.variances[i]).collect(),
        errors: design.errors.clone(),
        ..*design
    }
}

impl Fields {
    /// The one that the task "design" held, perhaps with its rows in another `order`, or else R's.
    pub fn design(&self) -> Outcome<Deferred<DesignRows>> {
        if let Some(Handle::Design(held)) = self.handle("design") {
            let order = self.optional("order", Fields::indices)?;
            try_memory("model", 8.0 * (held.x.len() + 4 * held.z.entry_count()) as f64)?;
            return Ok(Box::new(move |_| {
                Ok(order.map_or_else(|| (*held).clone(), |order| reordered(&held, &order)))
            }));
        }
        let (x, z, variances) = (self.matrix("x")?, self.loadings()?, self.numbers("variances")?);
        let terms = self.terms()?;
        let errors = self.list("residual")?.structure()?;
        let (estimate_scale, ols) = (self.flag("estimate_scale")?, self.flag("ols")?);
        Ok(Box::new(move |control| {
            let errors = Arc::new(Precision::new(variances.len(), errors, control)?);
            let (z, terms) = (z(control)?, terms(control)?);
            Ok(DesignRows { x, z, terms, variances, errors, estimate_scale, ols })
        }))
    }

    /// Each shrunk term's part of Z, whose width it has: an `index` into the rows of a `block`.
    fn shrunk(&self, width: usize) -> Outcome<Vec<Repeated>> {
        let term = |term: &Fields| {
            let (index, block) = (term.indices("index")?, term.matrix("block")?);
            let (first, mut distinct) = (term.count("before")?, Rows::new(width));
            block.row_iter().for_each(|row| distinct.push((first..).zip(row.iter().copied())));
            let ones = index.iter().enumerate().map(|(i, &at)| (i, at, 1.0));
            Ok(Repeated {
                of_rows: Rows::from_triplets(index.len(), block.nrows(), ones),
                distinct,
            })
        };
        Ok(self.optional("shrunk", |fields, name| fields.each(name, term))?.unwrap_or_default())
    }

    /// The whole of Z.
    pub fn loadings(&self) -> Outcome<Deferred<Rows>> {
        let z = self.rows("z")?;
        let shrunk = self.shrunk(z.width())?;
        Ok(Box::new(move |control| {
            shrunk.iter().try_fold(z, |z, term| term.add_to(&z, None, control))
        }))
    }

    pub fn terms(&self) -> Outcome<Deferred<Vec<TermRows>>> {
        let terms = self.each("terms", |term| {
            let (dim, levels) = (term.count("dim")?, term.count("levels")?);
            Ok((dim, levels, term.structure()?, term.number("presence")?, term.flag("is_shrunk")?))
        })?;
        Ok(Box::new(move |control| {
            let term = |(dim, levels, structure, presence, is_shrunk)| {
                let precision = Arc::new(Precision::new(levels, structure, control)?);
                Ok(TermRows { dim, precision, presence, is_shrunk })
            };
            terms.into_iter().map(term).collect()
        }))
    }

    pub fn working(&self) -> Outcome<Option<Working>> {
        self.optional("working", |fields, name| {
            let own = fields.list(name)?;
            Ok(Working { weights: own.numbers("weights")?, scales: own.numbers("scales")? })
        })
    }

    fn structure(&self) -> Outcome<Structure> {
        let read = self.choice(
            "structure",
            &[
                ("identity", (|_| Ok(Structure::Identity)) as Read<Structure>),
                ("sar", |fields| {
                    Ok(Structure::Sar {
                        weights: fields.rows("weights")?,
                        radius: fields.number("radius")?,
                    })
                }),
                ("bym2", |fields| {
                    Ok(Structure::Bym2(Map::new(fields.rows("weights")?, &fields.counts("parts")?)))
                }),
                ("blocks", |fields| Ok(Structure::Blocks(fields.each("parts", Fields::as_rows)?))),
                ("ar1", |fields| {
                    let ends = fields.indices("earlier")?.into_iter().zip(fields.indices("later")?);
                    let links = ends
                        .zip(fields.counts("gap")?)
                        .map(|((earlier, later), gap)| (earlier, later, gap as u32))
                        .collect();
                    Ok(Structure::Ar1 { links, unit_innovation: fields.flag("unit_innovation")? })
                }),
            ],
        )?;
        read(self)
    }

    pub fn composites(&self) -> Outcome<Option<Composites>> {
        self.optional("composites", |fields, name| {
            let own = fields.list(name)?;
            Ok(Composites {
                of_rows: own.rows("of_rows")?,
                sums: own.rows("sums")?,
                term: own.count("term")? - 1,
                rests: own.numbers("rests")?,
            })
        })
    }

    pub fn target_rows(&self) -> Outcome<TargetRows> {
        let z = self.rows("z")?;
        Ok(TargetRows {
            x: self.matrix("x")?,
            shrunk: self.shrunk(z.width())?,
            z,
            composites: self.composites()?,
            offset: self.numbers("offset")?,
            average: self.optional("average", Fields::rows)?,
            observed: self.optional("observed", Fields::rows)?,
            counted: self
                .optional("counted", Fields::rows)?
                .zip(self.optional("counted_offset", Fields::numbers)?),
            noise: self.optional("noise", Fields::numbers)?,
            direct: self.rows("direct")?,
            direct_offset: self.numbers("direct_offset")?,
            contrast: self.optional("contrast", Fields::rows)?,
        })
    }

    /// Needs only each structure's name, and the number of `blocks`.
    pub fn shape(&self) -> Outcome<Shape> {
        let blocks = Shape::Blocks(self.optional("blocks", Fields::count)?.unwrap_or(1));
        let correlated = ["sar", "ar1", "bym2"].map(|name| (name, Shape::Correlation));
        let others = [("identity", Shape::Identity), ("blocks", blocks)];
        self.choice("structure", &[&correlated[..], &others].concat())
    }
}
