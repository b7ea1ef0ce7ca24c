//! Writes models/ranges.bin to standard output: `ranges CHECKPOINT RECORDING...`. docs/performance.md says when and how.

use std::error::Error;
use std::io::Write;
use std::path::PathBuf;

use voxverify_audio::read_file;
use voxverify_engine::testing::measure_ranges;

fn main() -> Result<(), Box<dyn Error>> {
    let mut paths = std::env::args_os().skip(1).map(PathBuf::from);
    let checkpoint = paths.next().ok_or("usage: ranges CHECKPOINT RECORDING...")?;
    let clips = paths.map(|path| read_file(&path, None).map_err(|error| format!("{}: {error}", path.display())));
    let clips = clips.collect::<Result<Vec<_>, _>>()?;
    let ranges = measure_ranges(&checkpoint, clips.into_iter()).ok_or("no recording has speech")?;
    Ok(std::io::stdout().write_all(&ranges)?)
}
