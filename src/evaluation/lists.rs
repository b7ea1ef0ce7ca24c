//! Enrolment and trial lists: tables with a header, or Kaldi's files.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use voxverify_common::files::read_text_file;

use crate::table::{beside, read_table};

const VOICEPRINT: &[&str] = &["voiceprint", "id"];
const FILE: &[&str] = &["file", "path"];

#[derive(clap::Args)]
pub struct Lists {
    /// A table with the columns voiceprint and file; or Kaldi's spk2utt or utt2spk
    #[arg(long, value_name = "FILE")]
    pub enrol: PathBuf,
    /// A table with the columns voiceprint, file and label (target or nontarget); or Kaldi's trials
    #[arg(long, value_name = "FILE")]
    pub trials: PathBuf,
    /// A table with the columns speaker and sex; or Kaldi's spk2gender. A voiceprint's name begins with its speaker's
    #[arg(long, value_name = "FILE")]
    pub speakers: Option<PathBuf>,
    /// Kaldi's wav.scp, once for each data folder. It makes the other lists Kaldi's
    #[arg(long, value_name = "FILE")]
    pub wav_scp: Vec<PathBuf>,
}

pub struct Trial {
    pub voiceprint: String,
    pub file: PathBuf,
    pub is_target: bool,
    /// Who is claimed, and who speaks.
    pub speakers: (usize, usize),
}

pub struct TrialSet {
    pub enrolments: BTreeMap<String, Vec<PathBuf>>,
    pub trials: Vec<Trial>,
    /// For each speaker; empty where it is not known.
    pub sexes: Vec<String>,
}

type Rows<const N: usize> = Vec<(usize, [String; N])>;

/// The words of each line that has any.
fn kaldi_lines(path: &Path) -> Result<Vec<(usize, Vec<String>)>> {
    let text = read_text_file(path).with_context(|| format!("cannot read {}", path.display()))?;
    let lines = (1..).zip(text.lines().map(|line| line.split_whitespace().map(String::from).collect::<Vec<_>>()));
    Ok(lines.filter(|(_, words)| !words.is_empty()).collect())
}

fn kaldi_rows<const N: usize>(path: &Path) -> Result<Rows<N>> {
    let row = |(line, words): (usize, Vec<String>)| match words.try_into() {
        Ok(cells) => Ok((line, cells)),
        Err(_) => bail!("{}, line {line}: expected {N} words", path.display()),
    };
    kaldi_lines(path)?.into_iter().map(row).collect()
}

impl Lists {
    pub fn read(&self) -> Result<TrialSet> {
        let recordings = self.recordings()?;
        let kaldi = !self.wav_scp.is_empty();
        let locate = |list: &Path, line: usize, name: &str| match kaldi {
            true => recordings
                .get(name)
                .cloned()
                .with_context(|| format!("{}, line {line}: {name:?} is in no wav.scp", list.display())),
            false => Ok(beside(list, name)),
        };
        let mut enrolments = BTreeMap::<_, Vec<_>>::new();
        for (line, [voiceprint, file]) in
            if kaldi { self.kaldi_enrolments(&recordings)? } else { read_table(&self.enrol, [VOICEPRINT, FILE])? }
        {
            enrolments.entry(voiceprint).or_default().push(locate(&self.enrol, line, &file)?);
        }
        let known: BTreeMap<String, String> = match &self.speakers {
            Some(path) if kaldi => kaldi_rows(path)?,
            Some(path) => read_table(path, [&["speaker"], &["sex", "gender"]])?,
            None => Vec::new(),
        }
        .into_iter()
        .map(|(_, [speaker, sex])| (speaker, sex.to_lowercase()))
        .collect();

        let mut numbers = HashMap::new();
        let mut sexes = Vec::new();
        let mut speaker = |name: &str| {
            let name = (0..=name.len())
                .rev()
                .filter_map(|end| name.get(..end))
                .find(|start| known.contains_key(*start))
                .unwrap_or(name);
            *numbers.entry(name.to_string()).or_insert_with(|| {
                sexes.push(known.get(name).cloned().unwrap_or_default());
                sexes.len() - 1
            })
        };
        let mut trials = Vec::new();
        let mut spoken_by = HashMap::new();
        for (line, [voiceprint, file, label]) in
            if kaldi { kaldi_rows(&self.trials)? } else { read_table(&self.trials, [VOICEPRINT, FILE, &["label"]])? }
        {
            let place = || format!("{}, line {line}", self.trials.display());
            ensure!(enrolments.contains_key(&voiceprint), "{}: {voiceprint:?} is not in the enrolment list", place());
            let is_target = match label.to_ascii_lowercase().replace(['-', ' '], "").as_str() {
                "target" => true,
                "nontarget" | "impostor" => false,
                _ => bail!("{}: the label {label:?} is neither target nor nontarget", place()),
            };
            let file = locate(&self.trials, line, &file)?;
            let claimed = speaker(&voiceprint);
            spoken_by.extend(is_target.then(|| (file.clone(), claimed)));
            trials.push(Trial { voiceprint, file, is_target, speakers: (claimed, claimed) });
        }
        // A file that is nobody's target is taken for a speaker of its own.
        for trial in trials.iter_mut().filter(|trial| !trial.is_target) {
            trial.speakers.1 =
                spoken_by.get(&trial.file).copied().unwrap_or_else(|| speaker(&format!("\0{}", trial.file.display())));
        }
        ensure!(
            [true, false].iter().all(|&kind| trials.iter().any(|it| it.is_target == kind)),
            "{} needs both target and nontarget trials",
            self.trials.display()
        );
        Ok(TrialSet { enrolments, trials, sexes })
    }

    /// As in Kaldi, a relative path is relative to the working folder, unless the file is only beside the list.
    fn recordings(&self) -> Result<HashMap<String, PathBuf>> {
        let mut recordings = HashMap::new();
        for list in &self.wav_scp {
            for (line, words) in kaldi_lines(list)? {
                let path = words[1..].join(" ");
                ensure!(
                    !path.is_empty() && !path.ends_with('|'),
                    "{}, line {line}: expected a name and a file; commands are not run",
                    list.display()
                );
                recordings.insert(
                    words[0].clone(),
                    Some(PathBuf::from(&path)).filter(|path| path.exists()).unwrap_or_else(|| beside(list, &path)),
                );
            }
        }
        Ok(recordings)
    }

    fn kaldi_enrolments(&self, recordings: &HashMap<String, PathBuf>) -> Result<Rows<2>> {
        let pairs = |(line, words): (usize, Vec<String>)| match &words[..] {
            [utterance, speaker] if !recordings.contains_key(speaker) && recordings.contains_key(utterance) => {
                vec![(line, [speaker.clone(), utterance.clone()])]
            }
            _ => words[1..].iter().map(|utterance| (line, [words[0].clone(), utterance.clone()])).collect(),
        };
        Ok(kaldi_lines(&self.enrol)?.into_iter().flat_map(pairs).collect())
    }
}
