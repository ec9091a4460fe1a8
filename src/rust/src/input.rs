//! R's lists, copied into the engine's types. R has checked their contents.

use crate::output::{Failure, Handle, Outcome};
use extendr_api::prelude::*;
use pbsae_engine::control::try_memory;
use pbsae_engine::estimate::{Estimator, Floor, Method, Status};
use pbsae_engine::inference::{Kind, Options};
use pbsae_engine::math::{random::Key, rows::Rows};
use pbsae_engine::replicate::{Layout, Records, Replicates};
use pbsae_engine::scheme::{census::Indicators, Fitted, Scheme};
use pbsae_engine::transform::Transform;
use pbsae_engine::DMatrix;
use std::sync::Arc;

pub struct Fields(Vec<(&'static str, Robj)>);

fn malformed(name: &str) -> Failure {
    Failure::Internal(format!("the field `{name}` is missing or malformed"))
}

fn choose<T: Copy>(name: &str, text: &str, choices: &[(&str, T)]) -> Outcome<T> {
    choices
        .iter()
        .find(|choice| choice.0 == text)
        .map(|choice| choice.1)
        .ok_or_else(|| malformed(name))
}

impl Fields {
    pub fn new(list: List) -> Self {
        Fields(list.iter().filter(|field| !field.1.is_null()).collect())
    }

    fn get(&self, name: &str) -> Outcome<&Robj> {
        self.0
            .iter()
            .find(|field| field.0 == name)
            .map(|field| &field.1)
            .ok_or_else(|| malformed(name))
    }

    pub fn optional<T>(
        &self,
        name: &str,
        read: impl FnOnce(&Self, &str) -> Outcome<T>,
    ) -> Outcome<Option<T>> {
        self.get(name).is_ok().then(|| read(self, name)).transpose()
    }

    /// Doubles or integers, each through `convert`.
    pub fn converted<T>(&self, name: &str, convert: impl Fn(f64) -> T) -> Outcome<Vec<T>> {
        let value = self.get(name)?;
        try_memory("model", (value.len() * size_of::<T>()) as f64)?;
        match (value.as_real_slice(), value.as_integer_slice()) {
            (Some(reals), _) => Ok(reals.iter().map(|&real| convert(real)).collect()),
            (_, Some(integers)) => {
                Ok(integers.iter().map(|&integer| convert(f64::from(integer))).collect())
            }
            _ if value.is_empty() => Ok(Vec::new()),
            _ => Err(malformed(name)),
        }
    }

    pub fn numbers(&self, name: &str) -> Outcome<Vec<f64>> {
        self.converted(name, |value| value)
    }

    pub fn counts(&self, name: &str) -> Outcome<Vec<usize>> {
        self.converted(name, |value| value as usize)
    }

    /// From R's indices, which start at 1.
    pub fn indices(&self, name: &str) -> Outcome<Vec<usize>> {
        self.converted(name, |value| (value - 1.0) as usize)
    }

    pub fn number(&self, name: &str) -> Outcome<f64> {
        self.numbers(name)?.first().copied().ok_or_else(|| malformed(name))
    }

    pub fn count(&self, name: &str) -> Outcome<usize> {
        Ok(self.number(name)? as usize)
    }

    pub fn flag(&self, name: &str) -> Outcome<bool> {
        self.get(name)?.as_bool().ok_or_else(|| malformed(name))
    }

    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Outcome<T> {
        choose(name, self.get(name)?.as_str().ok_or_else(|| malformed(name))?, choices)
    }

    pub fn list(&self, name: &str) -> Outcome<Fields> {
        self.get(name)?.as_list().map(Fields::new).ok_or_else(|| malformed(name))
    }

    pub fn each<T>(&self, name: &str, read: impl Fn(&Fields) -> Outcome<T>) -> Outcome<Vec<T>> {
        let list = self.get(name)?.as_list().ok_or_else(|| malformed(name))?;
        list.values()
            .map(|value| read(&Fields::new(value.as_list().ok_or_else(|| malformed(name))?)))
            .collect()
    }

    pub fn matrix(&self, name: &str) -> Outcome<DMatrix<f64>> {
        let value = self.get(name)?;
        Ok(DMatrix::from_vec(value.nrows(), value.ncols(), self.numbers(name)?))
    }

    pub fn as_rows(&self) -> Outcome<Rows> {
        let columns = self.converted("columns", |column| (column - 1.0) as u32)?;
        Rows::from_parts(
            self.counts("starts")?,
            columns,
            self.numbers("values")?,
            self.count("width")?,
        )
        .ok_or_else(|| malformed("starts"))
    }

    pub fn rows(&self, name: &str) -> Outcome<Rows> {
        self.list(name)?.as_rows()
    }

    pub fn handle(&self, name: &str) -> Option<Handle> {
        let pointer = ExternalPtr::<Handle>::try_from(self.get(name).ok()?.clone()).ok()?;
        pointer.try_addr().ok().cloned()
    }

    /// The scheme that the task "load" made.
    pub fn scheme(&self) -> Outcome<Arc<dyn Scheme>> {
        match self.handle("handle") {
            Some(Handle::Scheme(scheme) | Handle::Census(scheme, _)) => Ok(scheme),
            _ => Err(malformed("handle")),
        }
    }

    /// The indicators of a census that is loaded, or whose estimates are held.
    pub fn indicators(&self, name: &str) -> Outcome<Arc<Indicators>> {
        match self.handle(name) {
            Some(Handle::Census(_, indicators)) => Ok(indicators),
            _ => Err(malformed(name)),
        }
    }

    /// Those that the task "refit" held back, or else R's records of them.
    pub fn replicates(&self, layout: Layout) -> Outcome<Arc<Replicates>> {
        match self.handle("handle") {
            Some(Handle::Replicates(replicates)) => Ok(replicates),
            _ => Ok(Arc::new(Replicates::new(self.records(layout)?)?)),
        }
    }

    /// The named fields of the replicates' records, and whether each `failed` or is `at_bound`.
    /// One that was refused is both: its estimates ran off without bound.
    fn records(&self, layout: Layout) -> Outcome<Records> {
        let flags = |name| self.get(name)?.as_logical_slice().ok_or_else(|| malformed(name));
        let statuses = (flags("failed")?.iter().zip(flags("at_bound")?))
            .map(|(failed, at_bound)| match (failed.is_true(), at_bound.is_true()) {
                (true, true) => Status::Refused,
                (true, _) => Status::Failed,
                (_, true) => Status::AtBound,
                _ => Status::Interior,
            })
            .collect();
        let field = |name| self.get(name)?.as_real_slice().ok_or_else(|| malformed(name));
        let fields = layout.names().map(field).collect::<Outcome<Vec<_>>>()?;
        try_memory("replicates", fields.iter().map(|field| size_of_val(*field) as f64).sum())?;
        Records::from_fields(layout, statuses, &fields).ok_or_else(|| malformed("records"))
    }

    pub fn estimator(&self) -> Outcome<Estimator> {
        let fields = self.list("estimator")?;
        let methods = [
            ("adj_reml", Method::AdjustedReml),
            ("adj_ml", Method::AdjustedMl),
            ("reml", Method::Reml),
            ("ml", Method::Ml),
            ("fh", Method::FayHerriot),
            ("pr", Method::PrasadRao),
        ];
        Ok(Estimator {
            method: fields.choice("method", &methods)?,
            floor: fields.optional("floor", Fields::number)?.map_or(Floor::Automatic, Floor::Given),
        })
    }

    pub fn key(&self) -> Outcome<Key> {
        Ok(Key::new(self.number("seed")? as i64))
    }

    pub fn fitted(&self) -> Outcome<Fitted> {
        let parameters = self.numbers("parameters")?;
        Ok(Fitted { parameters, estimator: self.estimator()?, key: self.key()? })
    }

    pub fn kinds(&self) -> Outcome<Vec<Kind>> {
        let kinds = [
            ("equal_tailed", Kind::EqualTailed),
            ("shortest", Kind::Shortest),
            ("level2", Kind::Level2),
            ("mspe", Kind::Mspe),
            ("cox", Kind::Cox),
            ("direct", Kind::Direct),
            ("synthetic", Kind::Synthetic),
        ];
        let types = self.get("types")?;
        types
            .as_str_vector()
            .ok_or_else(|| malformed("types"))?
            .iter()
            .map(|text| choose("types", text, &kinds))
            .collect()
    }

    pub fn options(&self) -> Outcome<Options> {
        Ok(Options {
            level: self.number("level")?,
            empirical: self.flag("empirical")?,
            simultaneous: self.flag("simultaneous")?,
            calibrate: self.count("calibrate")?,
            grid: self.flag("grid")?,
            empirical_se: true,
        })
    }

    pub fn transform(&self) -> Outcome<Transform> {
        let transforms = [
            ("none", Transform::Identity),
            ("log", Transform::Log),
            ("logit", Transform::Logit),
            ("arcsine", Transform::Arcsine),
        ];
        self.choice("transform", &transforms)
    }
}
