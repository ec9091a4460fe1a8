//! The schemes that R can name.

use super::{census, counts, estimated, laplace, linear, weighted, Readers};
use crate::input::Fields;
use crate::output::Outcome;

const SCHEMES: &[(&str, Readers)] = &[
    ("linear", linear::READERS),
    ("estimated", estimated::READERS),
    ("weighted", weighted::READERS),
    ("census", census::READERS),
    ("counts", counts::READERS),
    ("laplace", laplace::READERS),
];

pub fn readers(fields: &Fields) -> Outcome<Readers> {
    fields.choice("scheme", SCHEMES)
}
