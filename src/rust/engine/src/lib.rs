//! Parametric bootstrap prediction intervals for mixed models (Chatterjee, Lahiri and Li, 2008).
//! The crate knows nothing of R.
//!
//! Each module uses only those above it here, which a test checks.

#![forbid(unsafe_code)]

pub mod error;

pub mod control;

#[macro_use]
pub mod math;

pub mod transform;

pub mod estimate;

pub mod design;

pub mod model;

pub mod replicate;

pub mod law;

pub mod scheme;

pub mod inference;

pub use nalgebra::DMatrix;

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    fn source_of(path: &Path) -> String {
        match fs::read_dir(path) {
            Ok(entries) => entries.map(|entry| source_of(&entry.unwrap().path())).collect(),
            Err(_) => fs::read_to_string(path.with_extension("rs")).unwrap(),
        }
    }

    #[test]
    fn modules_use_only_those_above_them() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
        let listing = source_of(&root.join("lib"));
        let modules: Vec<&str> = (listing.lines())
            .filter_map(|line| line.strip_prefix("pub mod ")?.strip_suffix(';'))
            .collect();
        let uses = |module: &str, other: &str| {
            source_of(&root.join(module)).contains(&format!("crate::{other}"))
        };
        assert!(uses("scheme", "model"));
        for (at, module) in modules.iter().enumerate() {
            for later in &modules[at + 1..] {
                assert!(!uses(module, later), "{module} uses {later}");
            }
        }
        for module in ["replicate", "law", "inference"] {
            assert!(!uses(module, "model") && !uses(module, "design"), "{module} knows a model");
        }
    }
}
