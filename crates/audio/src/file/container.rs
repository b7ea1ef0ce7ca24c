//! Decodes audio that lies in packets: FLAC, MP3, AAC, Ogg, Matroska and WebM, MP4 and CAF.

use std::io;

use symphonia::core::codecs::audio::well_known::{CODEC_ID_MP3, CODEC_ID_OPUS};
use symphonia::core::codecs::audio::{AudioCodecParameters, AudioDecoder};
use symphonia::core::errors::Error as Symphonia;
use symphonia::core::formats::{FormatReader, Track};
use symphonia::core::io::MediaSourceStream;
use symphonia::core::packet::Packet;
use symphonia::core::units::Duration;

use super::content::Window;
use super::error::{AudioFileError, CUT_SHORT};
use super::foreign;
use super::opus::Opus;
use super::recording::{Block, Blocks};

/// In seconds. Timestamps are rounded, and a codec pads its last packet.
const SLACK: f64 = 0.25;
/// A file describes its tracks within this many octets of one of its ends.
const DESCRIPTION: usize = 256 << 10;
/// Of a file with no index, the octets that tags at its end may take.
const LARGEST_TAGS: u64 = 4096;

pub(super) fn has_signature(start: &[u8]) -> bool {
    let is_at = |at: usize, marks: &[&[u8; 4]]| marks.iter().any(|mark| start.get(at..at + 4) == Some(*mark));
    is_at(0, &[b"fLaC", b"OggS", b"caff", b"\x1a\x45\xdf\xa3"]) || is_at(4, &[b"ftyp", b"moov", b"mdat"])
}

/// Whether the file's first octets come again. A reader would stop there, as at the end.
fn is_joined(file: &mut Window) -> io::Result<bool> {
    let Ok(signature) = <[u8; 8]>::try_from(file.octets_at(0, 8)?) else { return Ok(false) };
    // Ogg may be chained, and each of its pages begins alike.
    if !has_signature(&signature) || signature.starts_with(b"OggS") {
        return Ok(false);
    }
    for start in (1..file.length()).step_by(DESCRIPTION) {
        if file.octets_at(start, DESCRIPTION + signature.len())?.array_windows().any(|it| *it == signature) {
            return Ok(true);
        }
    }
    Ok(false)
}

enum Decoder {
    Symphonia(Box<dyn AudioDecoder>),
    Opus(Box<Opus>),
}

/// The one audio track. A chained Ogg file has a new one in each link.
struct Audio {
    id: u32,
    parameters: AudioCodecParameters,
    decoder: Decoder,
    seconds_per_tick: f64,
    /// In seconds, on the track's own clock.
    stated_end: Option<f64>,
    decoded_to: Option<f64>,
}

/// What has been read so far, for the flaws.
#[derive(Default)]
struct Tally {
    packets: u64,
    damaged: u64,
    octets: u64,
    missing_seconds: f64,
    ends_early: bool,
}

pub(super) struct Container {
    reader: Box<dyn FormatReader>,
    audio: Audio,
    /// The length of a file that is nothing but frames.
    bare_length: Option<u64>,
    tally: Tally,
    /// A block, and the samples of silence that come before it.
    waiting: Option<(Block, usize)>,
}

impl Container {
    pub fn new(mut file: Window, is_signed: bool) -> Result<Self, AudioFileError> {
        if is_joined(&mut file)? {
            return Err(AudioFileError::Joined);
        }
        let length = file.length();
        let ends =
            [file.octets_at(0, DESCRIPTION)?, file.octets_at(length.saturating_sub(DESCRIPTION as u64), DESCRIPTION)?];
        let named = |error| match (error, foreign::in_container(None, &ends.concat())) {
            (AudioFileError::Foreign { .. } | AudioFileError::Damaged(_), Some(codec)) => {
                AudioFileError::foreign(codec)
            }
            (error, _) => error,
        };
        let source = MediaSourceStream::new(Box::new(file.narrowed(0..length)), Default::default());
        let probed =
            symphonia::default::get_probe().probe(&Default::default(), source, Default::default(), Default::default());
        let opened = probed.map_err(AudioFileError::from).and_then(|reader| Ok((Audio::of(&*reader)?, reader)));
        let (audio, reader) = opened.map_err(|error| if is_signed { named(error) } else { AudioFileError::Unknown })?;
        let bare_length = ["mp3", "aac"].contains(&reader.format_info().short_name).then_some(length);
        Ok(Self { reader, audio, bare_length, tally: Tally::default(), waiting: None })
    }

    fn next_packet(&mut self) -> Result<Option<Packet>, AudioFileError> {
        loop {
            match self.reader.next_packet() {
                Ok(Some(packet)) if packet.track_id == self.audio.id => return Ok(Some(packet)),
                Ok(Some(_)) => {}
                Err(Symphonia::ResetRequired) => self.audio = Audio::of(&*self.reader)?,
                // A recorder that writes as it goes never marks the end.
                Err(Symphonia::IoError(error)) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
                Ok(None) => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// With the samples that are missing before it. A few damaged packets are passed over.
    fn decode_next(&mut self) -> Result<Option<(Block, usize)>, AudioFileError> {
        while let Some(packet) = self.next_packet()? {
            self.tally.packets += 1;
            let start = packet.pts.get() as f64 * self.audio.seconds_per_tick;
            let gap = self.audio.decoded_to.map(|end| start - end).filter(|&gap| gap > SLACK).unwrap_or(0.0);
            // An ADTS header is not part of its packet.
            let octets = packet.data.len() as u64 + 7;
            match self.audio.decode(packet) {
                Ok(block) => {
                    self.tally.octets += octets;
                    self.tally.missing_seconds += gap;
                    self.audio.decoded_to = Some(start + block.samples() as f64 / block.rate.max(1) as f64);
                    let silence = (gap * block.rate as f64) as usize;
                    return Ok(Some((block, silence)));
                }
                Err(error) if self.tally.damaged > 2 + self.tally.packets / 10 => return Err(error),
                Err(_) => self.tally.damaged += 1,
            }
        }
        let Audio { stated_end, decoded_to, .. } = self.audio;
        // The length of bare frames is only ever an estimate.
        self.tally.ends_early =
            self.bare_length.is_none() && stated_end.is_some_and(|end| end > decoded_to.unwrap_or(0.0) + SLACK);
        if self.unread_share() > 0.5 { Err(AudioFileError::Unknown) } else { Ok(None) }
    }

    fn unread_share(&self) -> f64 {
        self.bare_length.map_or(0.0, |all| all.saturating_sub(self.tally.octets + LARGEST_TAGS) as f64 / all as f64)
    }
}

impl Blocks for Container {
    fn next_block(&mut self) -> Result<Option<Block>, AudioFileError> {
        let next = if self.waiting.is_some() { self.waiting.take() } else { self.decode_next()? };
        let Some((block, silence @ 1..)) = next else { return Ok(next.map(|(block, _)| block)) };
        let count = silence.min(1 << 16);
        let filler = Block { rate: block.rate, channels: vec![vec![0.0; count]; block.channels.len()] };
        self.waiting = Some((block, silence - count));
        Ok(Some(filler))
    }

    fn flaws(&self) -> Vec<String> {
        let Tally { damaged, packets, missing_seconds, ends_early, .. } = self.tally;
        let unread = 100.0 * self.unread_share();
        let flaws = [
            (damaged > 0).then(|| format!("{damaged} of the file's {packets} packets are damaged")),
            (missing_seconds > 0.0).then(|| format!("the file has gaps of {missing_seconds:.1} s in all")),
            ends_early.then(|| CUT_SHORT.into()),
            (unread > 0.0).then(|| format!("{unread:.0}% of the file is not audio that can be decoded")),
        ];
        flaws.into_iter().flatten().collect()
    }
}

impl Audio {
    fn of(reader: &dyn FormatReader) -> Result<Self, AudioFileError> {
        let audio = |track: &Track| track.codec_params.as_ref()?.audio().cloned();
        let tracks: Vec<_> = reader.tracks().iter().filter_map(|track| Some((track, audio(track)?))).collect();
        let (track, parameters) = match &tracks[..] {
            [] => return Err(AudioFileError::damaged("it has no audio track")),
            [only] => only.clone(),
            several => return Err(AudioFileError::SeveralTracks(several.len())),
        };
        let seconds_per_tick = track.time_base.map_or(0.0, |it| f64::from(it.numer.get()) / f64::from(it.denom.get()));
        let stated_end = track.duration.map(|it| (track.start_ts.get() as f64 + it.get() as f64) * seconds_per_tick);
        let decoder = Decoder::new(&parameters)?;
        Ok(Self { id: track.id, parameters, decoder, seconds_per_tick, stated_end, decoded_to: None })
    }

    fn decode(&mut self, mut packet: Packet) -> Result<Block, AudioFileError> {
        if self.parameters.codec != CODEC_ID_MP3 {
            return self.decoder.decode(&packet);
        }
        // MP3 files are joined end to end. Symphonia would drop all after the first one's stated length, and keeps to
        // its rate.
        packet.trim_end = Duration::ZERO;
        self.decoder.decode(&packet).or_else(|_| {
            self.decoder = Decoder::new(&self.parameters)?;
            self.decoder.decode(&packet)
        })
    }
}

impl Decoder {
    fn new(parameters: &AudioCodecParameters) -> Result<Self, AudioFileError> {
        if parameters.codec == CODEC_ID_OPUS {
            return Ok(Self::Opus(Opus::new(parameters)?.into()));
        }
        match symphonia::default::get_codecs().make_audio_decoder(parameters, &Default::default()) {
            Ok(decoder) => Ok(Self::Symphonia(decoder)),
            Err(Symphonia::Unsupported(_)) => Err(AudioFileError::foreign(
                foreign::in_container(Some(parameters.codec), &[]).unwrap_or("of an unusual codec"),
            )),
            Err(error) => Err(error.into()),
        }
    }

    fn decode(&mut self, packet: &Packet) -> Result<Block, AudioFileError> {
        match self {
            Self::Opus(opus) => opus.decode(&packet.data, packet.trim_end.get() as usize),
            Self::Symphonia(decoder) => {
                let decoded = decoder.decode(packet)?;
                let mut channels = Vec::new();
                decoded.copy_to_vecs_planar(&mut channels);
                Ok(Block { rate: decoded.spec().rate() as usize, channels })
            }
        }
    }
}
