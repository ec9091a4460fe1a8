//! A mixed model's design and targets, from R's lists.

use crate::input::Fields;
use crate::output::{Outcome, Value};
use crate::schemes::readers;
use pbsae_engine::control::Control;
use pbsae_engine::design::{
    Composites, DesignRows, Map, Outline, Precision, Role, Shape, Structure, TargetRows, TermRows,
    Working,
};
use pbsae_engine::error::Result;
use std::sync::Arc;

/// Work that is read on R's thread, and done on the task's.
pub type Deferred<T> = Box<dyn FnOnce(Control) -> Result<T> + Send>;

type Read<T> = fn(&Fields) -> Outcome<T>;

impl Fields {
    pub fn design(&self) -> Outcome<Deferred<DesignRows>> {
        let (x, z, variances) = (self.matrix("x")?, self.rows("z")?, self.numbers("variances")?);
        let terms = self.terms()?;
        let errors = self.list("residual")?.structure()?;
        let (estimate_scale, ols) = (self.flag("estimate_scale")?, self.flag("ols")?);
        Ok(Box::new(move |control| {
            let errors = Arc::new(Precision::new(variances.len(), errors, control)?);
            let terms = terms(control)?;
            Ok(DesignRows { x, z, terms, variances, errors, estimate_scale, ols })
        }))
    }

    pub fn terms(&self) -> Outcome<Deferred<Vec<TermRows>>> {
        let terms = self.each("terms", |term| {
            let (dim, levels) = (term.count("dim")?, term.count("levels")?);
            Ok((dim, levels, term.structure()?, term.number("presence")?))
        })?;
        Ok(Box::new(move |control| {
            let term = |(dim, levels, structure, presence)| {
                let precision = Arc::new(Precision::new(levels, structure, control)?);
                Ok(TermRows { dim, precision, presence })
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
        Ok(TargetRows {
            x: self.matrix("x")?,
            z: self.rows("z")?,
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
    fn shape(&self) -> Outcome<Shape> {
        let blocks = Shape::Blocks(self.optional("blocks", Fields::count)?.unwrap_or(1));
        let correlated = ["sar", "ar1", "bym2"].map(|name| (name, Shape::Correlation));
        let others = [("identity", Shape::Identity), ("blocks", blocks)];
        self.choice("structure", &[&correlated[..], &others].concat())
    }
}

/// What R needs to know of a model before it has sorted its rows. Indices start at 1, and the
/// errors are term 0.
pub fn outline(fields: &Fields) -> Outcome<Value> {
    let outline = Outline {
        terms: fields.each("terms", |term| Ok((term.count("dim")?, term.shape()?)))?,
        errors: fields.list("residual")?.shape()?,
        estimate_scale: fields.flag("estimate_scale")?,
    };
    let parameters = outline.parameters();
    let entry = |role: Role| match role {
        Role::Covariance { row, column } => [row + 1, column + 1],
        Role::ErrorVariance { block } => [block + 1; 2],
        Role::Correlation => [0; 2],
    };
    let index = |which: usize| Value::counts(parameters.iter().map(|one| entry(one.role)[which]));
    Ok(Value::List(vec![
        ("term", Value::counts(parameters.iter().map(|one| one.term.map_or(0, |term| term + 1)))),
        (
            "is_correlation",
            Value::flags(parameters.iter().map(|one| one.role == Role::Correlation)),
        ),
        ("row", index(0)),
        ("column", index(1)),
        ("draws_rows", Value::flags([outline.draws_rows() || readers(fields)?.always_draws_rows])),
    ]))
}
