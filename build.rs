//! Records where libtorch is and where the models will be, so that the binary runs with an empty environment.

#[path = "crates/engine/build.rs"]
mod libtorch;

use std::fs;

fn main() {
    libtorch::main();
    if let Ok(cache) = fs::canonicalize(".assets") {
        println!("cargo:rustc-env=BUILT_WITH_MODELS={}", cache.join("models").display());
    }
}
