//! The formats in which we hand out recordings.

use std::io::Cursor;

use crate::clip::{Clip, RATE};
use crate::codec::{Codec, Encoder};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// 16-bit PCM.
    Wav,
    /// Mu-law with no header (RFC 2046 section 4.3).
    Basic,
}

impl Format {
    pub const ALL: [Self; 2] = [Self::Wav, Self::Basic];

    /// Parameters are ignored.
    pub fn from_media_type(media_type: &str) -> Option<Self> {
        let name = media_type.split(';').next()?.trim().to_ascii_lowercase();
        Self::ALL.into_iter().find(|format| format.media_types().contains(&name.as_str()))
    }

    /// The one that we send comes first.
    pub fn media_types(self) -> &'static [&'static str] {
        match self {
            Self::Wav => &["audio/wav", "audio/x-wav", "audio/wave", "audio/vnd.wave"],
            Self::Basic => &["audio/basic"],
        }
    }

    pub fn media_type(self) -> &'static str {
        self.media_types()[0]
    }

    pub fn encode(self, clip: &Clip) -> Vec<u8> {
        match self {
            Self::Wav => wav(clip).expect("writing to memory cannot fail"),
            Self::Basic => Encoder::new(Codec::Pcmu).encode(clip.samples()),
        }
    }
}

fn wav(clip: &Clip) -> hound::Result<Vec<u8>> {
    let sample_format = hound::SampleFormat::Int;
    let spec = hound::WavSpec { channels: 1, sample_rate: RATE as u32, bits_per_sample: 16, sample_format };
    let mut file = Cursor::new(Vec::new());
    let mut writer = hound::WavWriter::new(&mut file, spec)?;
    clip.samples().iter().try_for_each(|&sample| writer.write_sample(sample))?;
    writer.finalize()?;
    Ok(file.into_inner())
}

/// NIST SPHERE, with 16-bit samples, low octet first.
pub fn sphere(clip: &Clip) -> Vec<u8> {
    let fields = "channel_count -i 1\nsample_n_bytes -i 2\nsample_byte_format -s2 01\nsample_coding -s3 pcm";
    let header = format!(
        "NIST_1A\n   1024\nsample_count -i {}\nsample_rate -i {RATE}\n{fields}\nend_head\n",
        clip.samples().len()
    );
    format!("{header:1024}").bytes().chain(clip.samples().iter().flat_map(|sample| sample.to_le_bytes())).collect()
}
