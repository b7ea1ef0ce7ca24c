//! Names the codecs that we do not read, so that an error can say what to convert.

use symphonia::core::codecs::audio::AudioCodecId;
use symphonia::core::codecs::audio::well_known::*;

pub(super) fn by_signature(start: &[u8]) -> Option<&'static str> {
    const SIGNATURES: [(&[u8], &str); 11] = [
        (b"#!AMR-WB", "AMR-WB"),
        (b"#!AMR", "AMR"),
        (b"#!iLBC", "iLBC"),
        (b"#!EVS", "EVS"),
        (b"#!SILK", "SILK"),
        (b"\x02#!SILK", "SILK"),
        (b"\x30\x26\xb2\x75\x8e\x66\xcf\x11", "Windows Media Audio"),
        (b"wvpk", "WavPack"),
        (b"MAC \x96", "Monkey's Audio"),
        (b"FLV\x01", "in a Flash video"),
        (b".RMF", "RealAudio"),
    ];
    let known = SIGNATURES.iter().find(|(signature, _)| start.starts_with(signature)).map(|(_, codec)| *codec);
    let holds = |at: usize, mark: &[u8]| start.get(at..).is_some_and(|rest| rest.starts_with(mark));
    match known {
        None if holds(0, b"OggS") && holds(28, b"Speex   ") => Some("Speex"),
        None if holds(0, b"RIFF") && holds(8, b"AVI ") => Some("in an AVI video"),
        None if holds(0, b"RIFF") && holds(8, b"QLCM") => Some("QCELP"),
        known => known,
    }
}

/// By the registry of RFC 2361, and the numbers that ffmpeg writes.
pub(super) fn by_wav_tag(tag: u64) -> String {
    let codec = match tag {
        0x10 | 0x17 => "Dialogic ADPCM",
        0x11 => "IMA ADPCM of other than four bits",
        0x14 | 0x40 | 0x45 | 0x64 => "G.726",
        0x20 => "Yamaha ADPCM",
        0x22 => "TrueSpeech",
        0x42 | 0x111 | 0xa100 => "G.723.1",
        0x44 | 0x83 | 0x133 | 0x134 => "G.729",
        0x50 => "MP2",
        0x57 | 0x58 | 0x7361 | 0x7362 | 0x7a21 | 0x7a22 => "AMR",
        0xff | 0x1610 => "AAC",
        0x160..=0x163 => "Windows Media Audio",
        0x2000 => "AC-3",
        0x674f..=0x6771 => "Vorbis",
        0xa109 => "Speex",
        0xf1ac => "FLAC",
        _ => "of another codec",
    };
    format!("{codec} in WAV (format {tag:#06x})")
}

/// For a track that has no decoder. `description` is a part of the file that may name its codec.
pub(super) fn in_container(codec: Option<AudioCodecId>, description: &[u8]) -> Option<&'static str> {
    const MARKS: [(&[u8], &str); 6] = [
        (b"samr", "AMR"),
        (b"sawb", "AMR-WB"),
        (b"ilbc", "iLBC"),
        (b"sevc", "EVRC"),
        (b"sqcp", "QCELP"),
        (b"A_MS/ACM", "of a Windows codec in Matroska"),
    ];
    match codec {
        Some(CODEC_ID_AAC) => Some("HE-AAC, or AAC of more than two channels"),
        Some(CODEC_ID_AC3 | CODEC_ID_EAC3) => Some("AC-3"),
        Some(CODEC_ID_DCA) => Some("DTS"),
        Some(CODEC_ID_SPEEX) => Some("Speex"),
        Some(CODEC_ID_WMA) => Some("Windows Media Audio"),
        Some(CODEC_ID_WAVPACK) => Some("WavPack"),
        _ => MARKS.iter().find(|(mark, _)| description.windows(mark.len()).any(|it| it == *mark)).map(|it| it.1),
    }
}
