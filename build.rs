//! Records where libtorch and the models are, so that the binary runs with an empty environment.

#[path = "crates/engine/build.rs"]
mod libtorch;

use std::fs;

fn main() {
    libtorch::main();
    if let Ok(models) = fs::canonicalize(".assets/models") {
        println!("cargo:rustc-env=BUILT_WITH_MODELS={}", models.display());
    }
}
