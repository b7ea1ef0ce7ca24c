//! What a Content-Type or a file's name says of audio that has no header.

use super::error::AudioFileError;
use super::plain::{Encoding, Layout};

/// It counts only for a file that is not known by its content.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Label {
    media_type: String,
    extension: String,
}

impl Label {
    /// Either may be empty. The name may be a path.
    pub fn new(media_type: &str, name: &str) -> Self {
        let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
        Self { media_type: media_type.to_ascii_lowercase(), extension: extension.to_ascii_lowercase() }
    }

    /// `None` if it names no audio without a header.
    pub(super) fn layout(&self) -> Option<Result<Layout, AudioFileError>> {
        self.by_media_type().or_else(|| by_name(&self.extension))
    }

    fn by_media_type(&self) -> Option<Result<Layout, AudioFileError>> {
        let mut parts = self.media_type.split(';').map(str::trim);
        let subtype = parts.next()?.strip_prefix("audio/")?.trim_start_matches("x-").trim_end_matches("-basic");
        let named = match subtype {
            "basic" => by_name("ul"),
            // RFC 2586: the high octet comes first.
            "l16" => Some(Ok(Layout::mono(Encoding::signed(2, true)?, 8000))),
            other => by_name(other),
        };
        let with_parameters = |mut layout: Layout| {
            for (name, value) in parts.filter_map(|parameter| parameter.split_once('=')) {
                let wrong = |_| AudioFileError::Damaged(format!("the {name} in its Content-Type is not a number"));
                let number = value.trim().trim_matches('"').parse::<u32>().map_err(wrong);
                match name.trim() {
                    "rate" if layout.encoding != Encoding::G722 => layout.rate = number? as usize,
                    "channels" => layout.channels = number? as usize,
                    _ => {}
                }
            }
            Ok(layout)
        };
        Some(named?.and_then(with_parameters))
    }
}

/// The extensions are those of Asterisk, FreeSWITCH and sox.
fn by_name(name: &str) -> Option<Result<Layout, AudioFileError>> {
    let foreign = |codec: &str, options| Some(Err(AudioFileError::Foreign { codec: codec.into(), options }));
    let (encoding, rate) = match name {
        "ul" | "ulaw" | "ulw" | "mu" | "mulaw" | "pcmu" => (Encoding::MU_LAW, 8000),
        "al" | "alaw" | "alw" | "pcma" => (Encoding::A_LAW, 8000),
        "gsm" => (Encoding::Gsm, 8000),
        "g722" => (Encoding::G722, 16000),
        "g729" | "g729a" => return foreign("G.729", "-f g729 "),
        "g723" | "g723sf" => return foreign("G.723.1", "-f g723_1 "),
        "g726-16" => return foreign("G.726", "-f g726le -code_size 2 "),
        "g726-24" => return foreign("G.726", "-f g726le -code_size 3 "),
        "g726" | "g726-32" => return foreign("G.726", "-f g726le -code_size 4 "),
        "g726-40" => return foreign("G.726", "-f g726le -code_size 5 "),
        "ilbc" => return foreign("iLBC", ""),
        "amr" | "amr-wb" => return foreign("AMR", ""),
        "vox" => {
            let advice =
                "it is Dialogic ADPCM, which this server does not read; convert it with `sox -r 8000 FILE.vox out.wav`";
            return Some(Err(AudioFileError::damaged(advice)));
        }
        _ => {
            let rate = match name.strip_prefix("slin").or(name.strip_prefix("sln"))? {
                "" => 8000,
                "44" => 44_100,
                kilohertz => 1000 * usize::from(kilohertz.parse::<u8>().ok()?),
            };
            (Encoding::signed(2, false)?, rate)
        }
    };
    Some(Ok(Layout::mono(encoding, rate)))
}
