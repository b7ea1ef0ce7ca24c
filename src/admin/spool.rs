//! Holds a request's audio while it is read: the start in memory, and the rest in a file that has no name.
//!
//! The file is encrypted with a key that is never written, so no voice stays on the disk.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use chacha20::cipher::{StreamCipher, StreamCipherSeek};
use chacha20::{ChaCha20, KeyIvInit};
use tokio::io::{AsyncWriteExt, BufWriter};
use voxverify_audio::Content;
use voxverify_common::files::position_after;
use zeroize::Zeroizing;

const IN_MEMORY: usize = 8 << 20;
const WRITTEN_AT_ONCE: usize = 1 << 20;
/// An upload must leave the store this much of its disk.
const RESERVE: u64 = 256 << 20;

/// `append` to it, and then `close` it to read.
pub struct Spool {
    folder: PathBuf,
    start: Vec<u8>,
    rest: Option<BufWriter<tokio::fs::File>>,
    key: Key,
    length: u64,
}

struct Key(Zeroizing<[u8; 32]>);

impl Key {
    /// Encrypts or decrypts what lies at this place in the file.
    fn apply(&self, place: u64, octets: &mut [u8]) -> io::Result<()> {
        let mut cipher = ChaCha20::new((&*self.0).into(), &Default::default());
        let applied = cipher.try_seek(place).and_then(|()| cipher.try_apply_keystream(octets));
        applied.map_err(|_| io::Error::other("an upload has at most 256 GiB"))
    }
}

impl Spool {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, start: Vec::new(), rest: None, key: Key(Zeroizing::new(rand::random())), length: 0 }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    pub async fn append(&mut self, octets: &[u8]) -> io::Result<()> {
        let place = self.length - self.start.len() as u64;
        self.length += octets.len() as u64;
        if self.length <= IN_MEMORY as u64 {
            self.start.extend(octets);
            return Ok(());
        }
        let rest = match &mut self.rest {
            Some(rest) => rest,
            none => none.insert(BufWriter::with_capacity(WRITTEN_AT_ONCE, tempfile::tempfile_in(&self.folder)?.into())),
        };
        if rest.buffer().len() + octets.len() > WRITTEN_AT_ONCE {
            let disk = rustix::fs::statvfs(&self.folder)?;
            if disk.f_bavail.saturating_mul(disk.f_frsize) < RESERVE {
                return Err(io::Error::other("the disk of data_dir has too little room for this upload"));
            }
        }
        let mut encrypted = octets.to_vec();
        self.key.apply(place, &mut encrypted)?;
        rest.write_all(&encrypted).await
    }

    pub async fn close(self) -> io::Result<Arc<Spooled>> {
        let mut rest = None;
        if let Some(mut writer) = self.rest {
            writer.flush().await?;
            rest = Some(writer.into_inner().into_std().await);
        }
        Ok(Spooled { start: self.start, rest, key: self.key }.into())
    }
}

pub struct Spooled {
    start: Vec<u8>,
    rest: Option<std::fs::File>,
    key: Key,
}

impl Spooled {
    pub fn part(self: &Arc<Self>, range: Range<u64>) -> Box<dyn Content> {
        Box::new(Part { spooled: self.clone(), range, position: 0 })
    }

    fn read_at(&self, place: u64, buffer: &mut [u8]) -> io::Result<usize> {
        match (place.checked_sub(self.start.len() as u64), &self.rest) {
            (None, _) => (&self.start[place as usize..]).read(buffer),
            (Some(_), None) => Ok(0),
            (Some(place), Some(file)) => {
                let count = file.read_at(buffer, place)?;
                self.key.apply(place, &mut buffer[..count]).map(|()| count)
            }
        }
    }
}

struct Part {
    spooled: Arc<Spooled>,
    range: Range<u64>,
    position: u64,
}

impl Read for Part {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let place = self.range.start.saturating_add(self.position).min(self.range.end);
        let wanted = (self.range.end - place).min(buffer.len() as u64) as usize;
        let count = self.spooled.read_at(place, &mut buffer[..wanted])?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Part {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = position_after(to, self.position, self.range.end - self.range.start)?;
        Ok(self.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn what_outgrows_memory_is_read_back_whole_and_lies_on_the_disk_unnamed_and_encrypted() {
        let folder = tempfile::tempdir().unwrap();
        let content: Vec<u8> = (0..IN_MEMORY + 100_000).map(|place| (place % 251) as u8).collect();
        let mut spool = Spool::new(folder.path().into());
        for piece in content.chunks(30_011) {
            spool.append(piece).await.unwrap();
        }
        let spooled = spool.close().await.unwrap();
        let range = IN_MEMORY - 200_000..content.len() - 7;
        let mut read = Vec::new();
        let mut part = spooled.part(range.start as u64..range.end as u64);
        part.seek(SeekFrom::Current(5)).unwrap();
        part.read_to_end(&mut read).unwrap();
        assert!(read == content[range][5..]);

        let mut on_disk = [0; 64];
        spooled.rest.as_ref().unwrap().read_exact_at(&mut on_disk, 0).unwrap();
        assert_ne!(on_disk, content[spooled.start.len()..][..64]);
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
}
