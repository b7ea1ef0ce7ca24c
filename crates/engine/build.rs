//! Records where libtorch is, so that whatever links the engine runs with an empty environment.
//!
//! Cargo gives a linker argument only to the package that asks for it, so the program's build script calls this too.

use std::path::Path;
use std::{env, fs};

pub fn main() {
    println!("cargo:rerun-if-env-changed=LIBTORCH");
    if let Some(libtorch) = env::var_os("LIBTORCH")
        && let Ok(libraries) = fs::canonicalize(Path::new(&libtorch).join("lib"))
    {
        // RPATH, unlike RUNPATH, also serves the libraries that libtorch itself loads.
        println!("cargo:rustc-link-arg=-Wl,--disable-new-dtags");
        println!("cargo:rustc-link-arg=-Wl,-rpath,{}", libraries.display());
    }
}
