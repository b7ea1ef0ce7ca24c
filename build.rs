//! Records where libtorch and the models are, so that the binary runs with an empty environment.

use std::path::Path;
use std::{env, fs};

fn main() {
    println!("cargo:rerun-if-env-changed=LIBTORCH");
    if let Some(libtorch) = env::var_os("LIBTORCH")
        && let Ok(libraries) = fs::canonicalize(Path::new(&libtorch).join("lib"))
    {
        // RPATH, unlike RUNPATH, also serves the libraries that libtorch itself loads.
        println!("cargo:rustc-link-arg=-Wl,--disable-new-dtags");
        println!("cargo:rustc-link-arg=-Wl,-rpath,{}", libraries.display());
    }
    if let Ok(models) = fs::canonicalize(".assets/models") {
        println!("cargo:rustc-env=BUILT_WITH_MODELS={}", models.display());
    }
}
