//! Against files that sox and ffmpeg wrote.

use std::process::Command;

use super::*;
use crate::testing::voice;
use crate::{Format, RATE};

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

/// `arguments` are those for the output, and end with its format.
fn ffmpeg(input: &[u8], arguments: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("IN"), input).unwrap();
    let mut command = Command::new("ffmpeg");
    command.current_dir(&folder).args(["-nostdin", "-v", "error", "-i", "IN"]).args(arguments.split(' ')).arg("OUT");
    assert!(command.status().expect("`make test` installs ffmpeg").success(), "{arguments}");
    std::fs::read(folder.path().join("OUT")).unwrap()
}

fn excerpt(content: Vec<u8>, reading: Reading) -> Result<Excerpt, AudioFileError> {
    Excerpting::open(Box::new(Cursor::new(content)), reading)?.finish()
}

/// For a codec that delays the sound and keeps only what is heard of it.
#[track_caller]
fn assert_resembles_original(heard: &Excerpt, what: &str) {
    let (original, samples) = (original().floats(), heard.clip.floats());
    let energy = |signal: &[f32]| signal.iter().map(|it| it * it).sum::<f32>();
    let at_delay = |delay: usize| samples.iter().skip(delay).zip(&original[..8000]).map(|(a, b)| a * b).sum::<f32>();
    let likeness = (0..1200).map(at_delay).fold(0.0, f32::max) / energy(&original[..8000]);
    let is_whole = (original.len() - 200..original.len() + 2400).contains(&samples.len());
    assert!((0.8..1.2).contains(&likeness) && is_whole, "{what}: {likeness}, {} samples", samples.len());
    assert_eq!(heard.flaws, [""; 0], "{what}");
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
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(x, y)| x * y).sum::<f32>();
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

#[test]
fn what_phones_browsers_and_recorders_write_is_read_whole() {
    let wav = Format::Wav.encode(&original());
    for format in [
        "-c:a libopus -f ogg",
        "-c:a libopus -ar 48000 -af pan=stereo|c0=c0|c1=c0 -frame_duration 60 -f webm",
        "-c:a libopus -live 1 -f webm",
        "-c:a libopus -f mp4",
        "-c:a libopus -f caf",
        "-c:a libvorbis -f webm",
        "-c:a flac -f ogg",
        "-c:a aac -ar 44100 -f ipod",
        "-c:a aac -ar 16000 -movflags frag_keyframe+empty_moov -frag_duration 300000 -f mp4",
        "-c:a aac -ar 22050 -f adts",
        "-c:a aac -f 3gp",
        "-c:a alac -f ipod",
        "-c:a pcm_s16be -f caf",
        "-c:a pcm_s16le -f matroska",
        "-c:a libmp3lame -ar 16000 -f wav",
        "-c:a libmp3lame -q:a 4 -write_xing 0 -f mp3",
        "-c:a g722 -ar 16000 -f wav",
        "-c:a pcm_s24le -rf64 always -f wav",
        "-c:a pcm_s16le -write_bext 1 -metadata title=call -f wav",
        "-c:a pcm_f32le -f w64",
        "-c:a pcm_s16le -f aiff",
        "-c:a adpcm_ima_qt -f aiff",
        "-c:a pcm_mulaw -write_id3v2 1 -f aiff",
    ] {
        let heard = excerpt(ffmpeg(&wav, format), Reading::default());
        assert_resembles_original(&heard.unwrap_or_else(|error| panic!("{format}: {error}")), format);
    }
    let tagged = [b"ID3\x04\0\0\0\0\x01\x02", &[0; 130][..], &wav].concat();
    for (what, file) in [("tagged", tagged), ("RIFX", sox(&wav, "IN -t wav -B OUT"))] {
        assert_eq!(read(file, None).unwrap(), original().floats(), "{what}");
    }
}

#[test]
fn audio_with_no_header_is_known_by_its_type_or_name_and_a_header_outranks_both() {
    let wav = Format::Wav.encode(&original());
    for (format, media_type, name) in [
        ("-f mulaw", "", "call.ul"),
        ("-f mulaw", "audio/basic", "call.sln"),
        ("-ar 16000 -f mulaw", "audio/PCMU; rate=16000", ""),
        ("-f alaw", "application/octet-stream", "2026.01.02/CALL.ALAW"),
        ("-f alaw", "audio/x-alaw-basic", ""),
        ("-f s16le", "", "call.sln"),
        ("-ar 16000 -f s16le", "", "call.sln16"),
        ("-ar 16000 -af pan=stereo|c0=c0|c1=c0 -f s16be", "audio/L16;rate=16000;channels=\"2\"", ""),
        ("-f gsm", "audio/x-gsm", ""),
        ("-ar 16000 -f g722", "", "call.g722"),
        ("-ar 16000 -f g722", "audio/G722;rate=8000", ""),
        ("-f wav", "audio/basic", "call.al"),
        ("-f flac", "", "call.g729"),
    ] {
        let heard =
            excerpt(ffmpeg(&wav, format), Reading { label: Label::new(media_type, name), ..Reading::default() });
        assert_resembles_original(&heard.unwrap_or_else(|error| panic!("{format}: {error}")), format);
    }
}

#[test]
fn a_codec_that_is_not_read_is_named_with_the_command_that_converts_it() {
    let wav = Format::Wav.encode(&original());
    let mut in_3gp = ffmpeg(&wav, "-c:a aac -f 3gp");
    let entry = in_3gp.windows(4).position(|it| it == b"mp4a").unwrap();
    in_3gp[entry..][..4].copy_from_slice(b"samr");
    for (content, name, codec) in [
        (b"#!AMR\n\x3c\x48".to_vec(), "", "AMR"),
        (in_3gp, "", "AMR"),
        (vec![0x78; 800], "call.g729", "-f g729"),
        ([&wav[..20], b"\x83\0", &wav[22..]].concat(), "", "G.729"),
        (ffmpeg(&wav, "-c:a g726 -f wav"), "", "G.726"),
        (ffmpeg(&wav, "-c:a mp2 -ar 32000 -f wav"), "", "MP2"),
        (ffmpeg(&wav, "-c:a g723_1 -f wav"), "", "G.723.1"),
        (ffmpeg(&wav, "-c:a libspeex -f ogg"), "", "Speex"),
        (ffmpeg(&wav, "-c:a wmav2 -b:a 32k -f asf"), "", "Windows Media"),
        (ffmpeg(&wav, "-c:a ac3 -f matroska"), "", "AC-3"),
        (ffmpeg(&wav, "-map 0 -map 0 -c:a libopus -f webm"), "", "2 audio tracks"),
    ] {
        let error = excerpt(content, Reading { label: Label::new("", name), ..Reading::default() })
            .err()
            .expect(codec)
            .to_string();
        assert!(error.contains(codec) && error.contains("`ffmpeg "), "{error}");
    }
}

#[test]
fn no_part_of_a_file_is_lost_in_silence() {
    let speech = voice("en", 0);
    let seconds = speech.duration().as_secs_f32();
    let wav = Format::Wav.encode(&speech);
    let [ogg, mp3, flac] = ["-c:a libopus -page_duration 200000 -f ogg", "-ar 16000 -b:a 64k -f mp3", "-f flac"]
        .map(|it| ffmpeg(&wav, it));
    let second_link = ffmpeg(&wav, "-c:a libvorbis -serial_offset 7 -f ogg");
    let holed =
        |file: &[u8]| [&file[..file.len() / 3], &vec![0; file.len() / 4], &file[file.len() * 7 / 12..]].concat();
    for (what, content, lengths, flaw) in [
        (
            "a stale length",
            [&wav[..40], &16_000_u32.to_le_bytes(), &wav[44..]].concat(),
            1.0,
            Some("longer than its header"),
        ),
        ("a cut WAV", wav[..wav.len() / 2].into(), 0.5, Some("shorter than its header")),
        ("a cut FLAC", flac[..flac.len() * 3 / 5].into(), 0.55, Some("shorter than its header")),
        ("chained Ogg", [&ogg[..], &second_link].concat(), 2.0, None),
        ("joined MP3", [&mp3[..], &mp3].concat(), 2.0, None),
        ("MP3 of two rates", [mp3.clone(), ffmpeg(&wav, "-ar 44100 -f mp3")].concat(), 2.0, None),
        ("Ogg with a hole", holed(&ogg), 1.0, Some("gaps")),
        ("MP3 with a hole", holed(&mp3), 0.75, Some("not audio")),
    ] {
        let heard = excerpt(content, Reading::default()).unwrap_or_else(|error| panic!("{what}: {error}"));
        let share = heard.clip.duration().as_secs_f32() / seconds;
        assert!((share - lengths).abs() < 0.1, "{what}: {share}");
        assert!(
            flaw.map_or(heard.flaws.is_empty(), |flaw| heard.flaws.concat().contains(flaw)),
            "{what}: {:?}",
            heard.flaws
        );
    }
    for file in [&wav, &flac, &ffmpeg(&wav, "-f ipod"), &ffmpeg(&wav, "-f webm")] {
        assert!(matches!(excerpt([&file[..], file].concat(), Reading::default()), Err(AudioFileError::Joined)));
    }
}

#[test]
fn a_faint_channel_with_speech_is_not_silent() {
    let [loud, faint] = [voice("en", 0), voice("it", 0)].map(|clip| clip.first(Duration::from_secs(3)).floats());
    let stereo = |left: &dyn Fn(f32, f32) -> f32| {
        let turns = loud.iter().map(|&it| (it, 0.0)).chain(faint.iter().map(|&it| (0.0, it)));
        let samples = Clip::from_floats(&turns.flat_map(|(loud, faint)| [left(loud, faint), loud]).collect::<Vec<_>>());
        let content = samples.samples().iter().flat_map(|sample| sample.to_be_bytes()).collect();
        let label = Label::new("audio/L16;channels=2", "");
        excerpt(content, Reading { label, ..Reading::default() }).map(|it| it.channel).map_err(|it| it.to_string())
    };
    assert_eq!(stereo(&|loud, _| 0.1 * loud), Ok(Some(2)), "crosstalk alone");
    assert!(stereo(&|_, faint| 0.01 * faint).unwrap_err().contains("--channel"), "40 dB down");
    assert!(stereo(&|loud, faint| 0.1 * loud + 0.03 * faint).unwrap_err().contains("--channel"), "under crosstalk");
}

/// Mu-law silence of this many octets, with some sound at one place in it. No more than that is ever in memory.
struct Sparse {
    length: u64,
    sound: (u64, Vec<u8>),
    position: u64,
}

impl io::Read for Sparse {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = buffer.len().min((self.length - self.position) as usize);
        for (place, octet) in (self.position..).zip(&mut buffer[..count]) {
            *octet = *self.sound.1.get(place.wrapping_sub(self.sound.0) as usize).unwrap_or(&0xff);
        }
        self.position += count as u64;
        Ok(count)
    }
}

impl io::Seek for Sparse {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        self.position = voxverify_common::files::position_after(to, self.position, self.length)?;
        Ok(self.position)
    }
}

#[test]
fn the_speech_of_a_long_call_is_taken_from_wherever_it_is() {
    let minutes = |count: u64| Duration::from_secs(60 * count);
    let read = |length: Duration, from: Duration, most: Duration| {
        let sound = (11 * 60 * RATE as u64, Format::Basic.encode(&voice("en", 0)));
        let content = Sparse { length: length.as_secs() * RATE as u64, sound, position: 0 };
        let reading = Reading { label: Label::new("", ".ul"), from, ..Reading::default() };
        let reading = Reading { longest: minutes(12), ..reading.for_speech(most, SpeechModel::default()) };
        Excerpting::open(Box::new(content), reading)?.finish()
    };
    let all = read(minutes(12), minutes(1), minutes(1)).unwrap();
    let times = all.times_of(0..usize::MAX);
    assert!(all.clip.duration() > voice("en", 0).duration().mul_f32(0.8) && all.filled_at.is_none());
    assert!(
        times[0].start.as_secs() >= 659 && times[times.len() - 1].end < minutes(11) + voice("en", 0).duration() * 2
    );

    let start = read(minutes(12), Duration::ZERO, Duration::from_secs(2)).unwrap();
    assert_eq!((start.clip.duration().as_millis(), start.length), (2000, minutes(12)));
    assert!((661..=662).contains(&start.filled_at.unwrap().as_secs()));
    assert!(matches!(read(minutes(13), minutes(12), minutes(1)), Err(AudioFileError::TooLong(_))));
    assert!(matches!(read(minutes(1), minutes(2), minutes(1)), Err(AudioFileError::EndsEarlier(_))));
}
