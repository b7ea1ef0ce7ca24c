//! Files within one folder. The kernel resolves each path beneath it, so no symbolic link leads out.

use std::io::{self, Read, Write};
use std::path::Path;

use cap_std::ambient_authority;
use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};

use super::error::ContentError;

pub(super) fn read(folder: &Path, relative: &Path, limit: usize) -> Result<Vec<u8>, ContentError> {
    let folder = Dir::open_ambient_dir(folder, ambient_authority())?;
    // Opening a named pipe would wait for a writer.
    if !folder.metadata(relative)?.is_file() {
        return Err(not_a_file().into());
    }
    let mut content = Vec::new();
    folder.open(relative)?.take(limit as u64 + 1).read_to_end(&mut content)?;
    if content.len() > limit { Err(ContentError::TooLarge(limit)) } else { Ok(content) }
}

/// The folder that would hold the file, and its name there.
pub(super) fn destination<'a>(folder: &Path, relative: &'a Path) -> io::Result<(Dir, &'a Path)> {
    let (parent, name) = relative.parent().zip(relative.file_name()).ok_or_else(not_a_file)?;
    let parent = Dir::open_ambient_dir(folder, ambient_authority())?.open_dir(Path::new(".").join(parent))?;
    if parent.symlink_metadata(name).is_ok_and(|existing| !existing.is_file()) {
        return Err(not_a_file());
    }
    Ok((parent, Path::new(name)))
}

/// The file appears whole and durable, or not at all.
pub(super) fn write(folder: &Path, relative: &Path, content: &[u8]) -> io::Result<()> {
    let (parent, name) = destination(folder, relative)?;
    let draft = format!(".{:016x}.part", rand::random::<u64>());
    let mut file = parent.open_with(&draft, OpenOptions::new().write(true).create_new(true).mode(0o640))?;
    let written =
        file.write_all(content).and_then(|()| file.sync_all()).and_then(|()| parent.rename(&draft, &parent, name));
    if written.is_err() {
        parent.remove_file(&draft)?;
    }
    written?;
    parent.open(".")?.sync_all()
}

fn not_a_file() -> io::Error {
    io::Error::other("the URI does not name an ordinary file")
}
