//! Reading each scheme from R's lists.

pub mod census;
mod counts;
pub mod estimated;
mod given;
mod laplace;
mod linear;
pub mod sums;
pub mod table;
mod weighted;

use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Outcome, Value};
use pbsae_engine::control::Control;
use pbsae_engine::error::Result;
use pbsae_engine::scheme::{Scheme, World};
use std::sync::Arc;

pub type Load = Deferred<Arc<dyn Scheme>>;
/// What is to be done with a world, once it is made.
pub type Visit = Box<dyn FnOnce(&dyn World, Control) -> Result<Value> + Send>;

/// How a scheme is read from R's lists: with its data, or as a source of surveys.
#[derive(Clone, Copy)]
pub struct Readers {
    pub scheme: fn(&Fields) -> Outcome<Load>,
    pub world: fn(&Fields, Visit) -> Outcome<Deferred<Value>>,
    /// Whether its random numbers go with the rows, whatever the model.
    pub always_draws_rows: bool,
}
