//! Reads text as people save it, and writes files that appear whole or not at all.

use std::fs::File;
use std::io::{self, Read, SeekFrom, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::encodings::decode;

/// Room for a list of a million trials.
const LARGEST_FILE: u64 = 256 << 20;

/// Where a seek leads, in something of this length that is read as a file.
pub fn position_after(seek: SeekFrom, position: u64, length: u64) -> io::Result<u64> {
    let target = match seek {
        SeekFrom::Start(target) => Some(target),
        SeekFrom::Current(offset) => position.checked_add_signed(offset),
        SeekFrom::End(offset) => length.checked_add_signed(offset),
    };
    target.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "a seek leads outside the file"))
}

pub fn read_small_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    if File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut content)? as u64 > LARGEST_FILE {
        return Err(io::Error::other(format!("it is larger than {} MiB", LARGEST_FILE >> 20)));
    }
    Ok(content)
}

/// In any encoding that `decode` reads.
pub fn read_text_file(path: &Path) -> io::Result<String> {
    Ok(decode(&read_small_file(path)?).map_err(io::Error::other)?.text)
}

/// A file that only its owner can read, and that takes its name only when it is complete and durable.
pub struct Draft {
    pub file: NamedTempFile,
    path: PathBuf,
    /// Octets that `append` has not yet sent to the disk.
    unsynced: usize,
}

impl Draft {
    /// A database on the same disk would have to wait for all that piles up.
    const MOST_UNSYNCED: usize = 8 << 20;

    pub fn create(path: &Path) -> io::Result<Self> {
        // One that an interruption leaves behind is to be seen and recognised.
        let mut name = tempfile::Builder::new();
        name.prefix(path.file_name().unwrap_or_default()).suffix(".draft");
        Ok(Self { file: name.tempfile_in(folder_of(path))?, path: path.into(), unsynced: 0 })
    }

    /// For a file that may be large. It waits for the disk now and then.
    pub fn append(&mut self, content: &[u8]) -> io::Result<()> {
        self.file.write_all(content)?;
        self.unsynced += content.len();
        if self.unsynced >= Self::MOST_UNSYNCED {
            self.file.as_file().sync_data()?;
            self.unsynced = 0;
        }
        Ok(())
    }

    /// Returns its size.
    pub fn finish(self, replace: bool) -> io::Result<u64> {
        self.file.as_file().sync_all()?;
        let file = if replace { self.file.persist(&self.path) } else { self.file.persist_noclobber(&self.path) }?;
        sync_folder_of(&self.path)?;
        Ok(file.metadata()?.len())
    }
}

pub fn write_private_file(path: &Path, line: &str, replace: bool) -> io::Result<()> {
    let mut draft = Draft::create(path)?;
    writeln!(draft.file, "{line}")?;
    draft.finish(replace).map(drop)
}

pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

fn folder_of(path: &Path) -> PathBuf {
    Path::new(".").join(path.with_file_name(""))
}
