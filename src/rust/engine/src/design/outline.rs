//! A model's form without its data, which fixes the order of ψ and the path that fits it.

use crate::math::small::lower_triangle;

/// The parameters of a precision matrix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Identity,
    Correlation,
    /// This many known blocks. Each after the first has a variance of its own.
    Blocks(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// An entry in the lower triangle of a term's G.
    Covariance {
        row: usize,
        column: usize,
    },
    Correlation,
    /// The variance of the errors, or of one of their blocks.
    ErrorVariance {
        block: usize,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Parameter {
    /// `None` for the errors.
    pub term: Option<usize>,
    pub role: Role,
}

pub struct Outline {
    /// Each term's number of effects at a level, and its shape across levels.
    pub terms: Vec<(usize, Shape)>,
    pub errors: Shape,
    pub estimate_scale: bool,
}

impl Outline {
    /// ψ: term by term the packed lower triangle of G, then its shape; and last the errors'.
    pub fn parameters(&self) -> Vec<Parameter> {
        let of_shape = |shape: Shape| match shape {
            Shape::Identity => Vec::new(),
            Shape::Correlation => vec![Role::Correlation],
            Shape::Blocks(count) => (1..count).map(|block| Role::ErrorVariance { block }).collect(),
        };
        let mut parameters = Vec::new();
        for (term, &(dim, shape)) in self.terms.iter().enumerate() {
            let entries = lower_triangle(dim).map(|(row, column)| Role::Covariance { row, column });
            let roles = entries.chain(of_shape(shape));
            parameters.extend(roles.map(|role| Parameter { term: Some(term), role }));
        }
        let scale = self.estimate_scale.then_some(Role::ErrorVariance { block: 0 });
        let roles = scale.into_iter().chain(of_shape(self.errors));
        parameters.extend(roles.map(|role| Parameter { term: None, role }));
        parameters
    }

    /// One term of independent scalar effects, and independent errors.
    pub fn is_one_way(&self) -> bool {
        self.terms == [(1, Shape::Identity)] && self.errors == Shape::Identity
    }

    /// Whether random numbers go with the rows, whose order then matters. A nested-error model
    /// draws its groups' sufficient statistics instead.
    pub fn draws_rows(&self) -> bool {
        !(self.is_one_way() && self.estimate_scale)
    }
}
