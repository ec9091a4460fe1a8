//! The schemes that R can name.

use super::{census, counts, estimated, given, laplace, linear, weighted, Readers};
use crate::input::Fields;
use crate::output::Outcome;

const SCHEMES: &[(&str, Readers)] = &[
    ("linear", linear::READERS),
    ("estimated", estimated::READERS),
    ("weighted", weighted::READERS),
    ("census", census::READERS),
    ("counts", counts::READERS),
    ("laplace", laplace::READERS),
    ("given", given::READERS),
];

pub fn readers(fields: &Fields) -> Outcome<Readers> {
    fields.choice("scheme", SCHEMES)
}
