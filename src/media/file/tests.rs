//! Against files that sox wrote.

use std::process::Command;

use super::*;
use crate::engine::dot;
use crate::testing::voice;

/// `arguments` has IN and OUT in place of the files.
fn sox(input: &[u8], arguments: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("IN"), input).unwrap();
    let status = Command::new("sox")
        .current_dir(&folder)
        .args(["-R", "-D", "-V1", "-t", "wav"])
        .args(arguments.split(' '))
        .status();
    assert!(status.expect("`make test` installs sox").success(), "{arguments}");
    std::fs::read(folder.path().join("OUT")).unwrap()
}

fn original() -> Clip {
    voice("en", 0).first(Duration::from_secs(2))
}

fn read(content: Vec<u8>, channel: Option<usize>) -> Result<Vec<f32>, AudioFileError> {
    decode_file(content, Reading { channel, ..Reading::default() }).map(|clip| clip.floats())
}

#[track_caller]
fn assert_is_original(heard: &[f32], what: &str) {
    let original = original().floats();
    let likeness = dot(heard, &original) / (dot(heard, heard) * dot(&original, &original)).sqrt();
    assert!(
        likeness > 0.98 && heard.len().abs_diff(original.len()) <= 600,
        "{what}: {likeness}, {} samples",
        heard.len()
    );
}

#[test]
fn every_container_encoding_and_rate_gives_the_same_sound() {
    let wav = Format::Wav.encode(&original());
    let encodings =
        ["-b 8 -e signed", "-b 16", "-b 24", "-b 32 -e signed", "-e float", "-e float -b 64", "-e u-law", "-e a-law"];
    let each = ["wav", "au"].iter().flat_map(|kind| encodings.map(|encoding| format!("{kind} {encoding}")));
    let others = [
        "wav -e ima-adpcm",
        "wav -e ms-adpcm",
        "wav -r 11025",
        "wav -r 44100 -c 2",
        "wav -r 96000 -c 6 -b 24",
        "flac -r 48000",
        "vorbis -r 16000",
        "mp3 -r 48000 -C 128",
        "aiff -r 22050",
        "aiff -b 8",
        "aifc",
        "sph",
        "sph -B -r 16000",
        "sph -e u-law -c 2",
    ];
    for format in each.chain(others.map(String::from)) {
        let mut heard =
            read(sox(&wav, &format!("IN -t {format} OUT")), None).unwrap_or_else(|error| panic!("{format}: {error}"));
        if format.starts_with("mp3") {
            // The encoder's delay of 1105 samples, and its padding, which sox does not record.
            heard = heard[184..][..16_000].to_vec();
        }
        assert_is_original(&heard, &format);
    }
}

#[test]
fn gsm_decodes_exactly_as_sox_decodes_it() {
    let gsm = sox(&Format::Wav.encode(&original()), "IN -t wav -e gsm OUT");
    assert_eq!(read(sox(&gsm, "IN -t wav -e signed -b 16 OUT"), None).unwrap(), read(gsm, None).unwrap());
}

#[test]
fn extra_chunks_and_a_header_with_no_length_change_nothing() {
    let wav = Format::Wav.encode(&original());
    let with_length = |length: [u8; 4]| [&wav[..4], &length, &wav[8..40], &length, &wav[44..]].concat();
    let with_chunks =
        [&wav[..12], b"JUNK\x03\0\0\0abc\0LIST\0\0\0\0fact\x08\0\0\0abcdefgh", &wav[12..], b"note\x02\0\0\0hi"]
            .concat();
    for (what, file) in [("zero", with_length([0; 4])), ("unknown", with_length([0xff; 4])), ("chunks", with_chunks)] {
        assert_eq!(read(file, None).unwrap(), original().floats(), "{what}");
    }
}

#[test]
fn a_format_chunk_of_any_length_and_an_aiff_that_is_cut_short_are_read() {
    let wav = Format::Wav.encode(&original());
    let mu_law = sox(&wav, "IN -t wav -e u-law OUT");
    for length in [16, 20] {
        let file =
            [&mu_law[..16], &[length, 0, 0, 0], &mu_law[20..36], &vec![0; usize::from(length) - 16], &mu_law[38..]];
        assert_eq!(read(file.concat(), None).unwrap(), read(mu_law.clone(), None).unwrap());
    }
    let aiff = sox(&wav, "IN -t aiff OUT");
    assert_eq!(read(aiff[..aiff.len() - 1001].into(), None).unwrap(), original().floats()[..15_499]);
}

#[test]
fn two_speakers_need_a_channel_to_be_chosen_and_a_silent_side_does_not() {
    let wav = Format::Wav.encode(&original());
    assert_is_original(&read(sox(&wav, "IN -t wav OUT remix 0 1"), None).unwrap(), "one side");
    let two_speakers = sox(&wav, "IN -t wav OUT remix 1 1 delay 0.7 0 trim 0 2");
    assert!(read(two_speakers.clone(), None).unwrap_err().to_string().contains("--channel"));
    assert_is_original(&read(two_speakers.clone(), Some(2)).unwrap(), "channel 2");
    assert!(matches!(read(two_speakers, Some(3)), Err(AudioFileError::NoChannel(3, 2))));
}

#[test]
fn what_cannot_be_read_is_named() {
    let sphere = String::from_utf8_lossy(&sox(&Format::Wav.encode(&original()), "IN -t sph OUT")[..1024])
        .replace("-s3 pcm", "-s3 pcm,embedded-shorten-v2.00");
    for (content, cause) in [
        (&b""[..], "not a WAV"),
        (b"<html>", "not a WAV"),
        (b".snd\0\0", "AU header"),
        (sphere.as_bytes(), "compressed"),
    ] {
        assert!(read(content.into(), None).unwrap_err().to_string().contains(cause), "{cause}");
    }
}
