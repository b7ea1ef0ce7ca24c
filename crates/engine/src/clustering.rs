//! Sorts the windows of a recording by voice.
//!
//! A split is tried from several starts, and smoothed over time since people speak in turns. It stands if the two sides
//! are much less like each other than each is like itself.

use crate::embedding::{Embedding, dot};

const MOST_SPEAKERS: usize = 8;
/// What a change of speaker must gain, in cosine.
const CHANGE_COST: f32 = 0.08;
const ROUNDS: usize = 4;
/// A split starts from so many of the least typical windows, and as many more from all over the recording.
const STARTS: usize = 4;
/// Two sides with a lower `likeness` are two people.
const ONE_VOICE: f32 = 0.16;
/// A few windows can be unlike the rest by chance. This, over their number, counts toward their likeness.
const CHANCE: f32 = 0.15;
/// With more windows than this there are more such chances.
const USUAL_WINDOWS: f32 = 40.0;

/// 1.5 s of speech. It overlaps those whose places are next to its own.
#[derive(Clone, Copy)]
struct Window<'a> {
    place: usize,
    direction: &'a [f32],
}

/// For each window, its speaker. They are numbered from 0 in the order in which they first speak.
pub(crate) fn cluster(directions: &[Vec<f32>]) -> Vec<usize> {
    let windows: Vec<_> = directions.iter().enumerate().map(|(place, direction)| Window { place, direction }).collect();
    let mut labels = vec![0; windows.len()];
    let mut count = 1;
    let mut speaker = 0;
    while speaker < count && count < MOST_SPEAKERS {
        match with_one_more(&windows, &labels, speaker, count) {
            Some(finer) => (labels, count) = (finer, count + 1),
            None => speaker += 1,
        }
    }
    renumbered(labels)
}

/// From 0, in the order in which each first comes.
pub(crate) fn renumbered(labels: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut seen = Vec::new();
    let number = |label| {
        seen.iter().position(|&it| it == label).unwrap_or_else(|| {
            seen.push(label);
            seen.len() - 1
        })
    };
    labels.into_iter().map(number).collect()
}

/// The labels with this speaker split in two, if everyone is then still distinct.
fn with_one_more(windows: &[Window<'_>], labels: &[usize], speaker: usize, count: usize) -> Option<Vec<usize>> {
    // A window at a change of speaker holds both.
    let is_inner = |it: &Window<'_>| {
        labels[it.place.saturating_sub(1)..labels.len().min(it.place + 2)].iter().all(|&it| it == speaker)
    };
    let own: Vec<_> = windows.iter().copied().filter(is_inner).collect();
    let [kept, new] = split(&own)?;
    let mut centres = centres_of(windows, labels, count)?;
    centres[speaker] = kept;
    centres.push(new);
    let finer = settled(windows, centres)?;
    let mut pairs = (0..=count).flat_map(|one| (0..one).map(move |other| [one, other]));
    pairs.all(|pair| are_distinct(windows, &finer, pair)).then_some(finer)
}

/// The centres of the best split into two distinct voices.
fn split(windows: &[Window<'_>]) -> Option<[Vec<f32>; 2]> {
    let whole = unit(&sum(windows))?;
    let pairs: Vec<Vec<f32>> = windows.windows(2).filter_map(|pair| unit(&sum(pair))).collect();
    let least_like = |centre: &[f32]| {
        let mut sorted: Vec<_> = pairs.iter().map(|pair| (dot(pair, centre), pair)).collect();
        sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
        sorted.into_iter().map(|(_, pair)| pair)
    };
    let spread = (0..STARTS).filter_map(|start| pairs.get(start * pairs.len().saturating_sub(1) / (STARTS - 1)));
    let starts = least_like(&whole).take(STARTS).chain(spread);
    let starts = starts.flat_map(|start| least_like(start).take(1).chain([&whole]).map(move |other| [other, start]));
    let splits = starts.filter_map(|centres| settled(windows, centres.map(Vec::clone).into()));
    let fit =
        |labels: &Vec<usize>| [0, 1].map(|side| length(&sum(&members(windows, labels, side)))).iter().sum::<f32>();
    let best =
        splits.filter(|labels| are_distinct(windows, labels, [0, 1])).max_by(|a, b| fit(a).total_cmp(&fit(b)))?;
    centres_of(windows, &best, 2)?.try_into().ok()
}

/// Labels the windows by these centres and moves the centres, in turn. `None` if one is left with no window.
fn settled(windows: &[Window<'_>], mut centres: Vec<Vec<f32>>) -> Option<Vec<usize>> {
    for _ in 0..ROUNDS {
        centres = centres_of(windows, &in_turns(windows, &centres), centres.len())?;
    }
    Some(in_turns(windows, &centres))
}

/// The labels that are nearest to the centres, when each change has its cost. This is Viterbi's algorithm.
fn in_turns(windows: &[Window<'_>], centres: &[Vec<f32>]) -> Vec<usize> {
    let leader = |totals: &[f32]| (0..totals.len()).max_by(|&a, &b| totals[a].total_cmp(&totals[b])).unwrap_or(0);
    let mut totals = vec![0.0; centres.len()];
    let mut came_from = Vec::new();
    for window in windows {
        let best = leader(&totals);
        let after_change = totals[best] - CHANGE_COST;
        came_from.push(
            (0..centres.len()).map(|own| if totals[own] >= after_change { own } else { best }).collect::<Vec<_>>(),
        );
        totals
            .iter_mut()
            .zip(centres)
            .for_each(|(total, centre)| *total = total.max(after_change) + dot(window.direction, centre));
    }
    let back = |label: &mut usize, from: &Vec<usize>| Some(std::mem::replace(label, from[*label]));
    let mut labels: Vec<usize> = came_from.iter().rev().scan(leader(&totals), back).collect();
    labels.reverse();
    labels
}

fn are_distinct(windows: &[Window<'_>], labels: &[usize], pair: [usize; 2]) -> bool {
    likeness(pair.map(|label| members(windows, labels, label))).is_some_and(|it| it < ONE_VOICE)
}

/// The mean cosine between two sides, less half of the mean within them. `None` if there is too little to tell.
fn likeness(sides: [Vec<Window<'_>>; 2]) -> Option<f32> {
    let fewer = sides[0].len().min(sides[1].len());
    let (across, pairs_across) = cosines(&sides[0], &sides[1]);
    let within = sides.each_ref().map(|side| cosines(side, side));
    let pairs_within = within[0].1 + within[1].1;
    if fewer < 2 || pairs_across == 0.0 || pairs_within == 0.0 {
        return None;
    }
    // A side with few pairs of its own leans on those of both.
    let pooled = (within[0].0 + within[1].0) / pairs_within;
    let [one, other] = within.map(|(total, pairs)| (total + 2.0 * pooled) / (pairs + 2.0));
    let between = across / pairs_across;
    let chances = ((sides[0].len() + sides[1].len()) as f32 / USUAL_WINDOWS).max(1.0).sqrt();
    Some(between - (one * other).max(0.0).sqrt() / 2.0 + CHANCE * chances / fewer as f32)
}

/// Their sum and number, over all pairs that share no audio.
fn cosines(these: &[Window<'_>], those: &[Window<'_>]) -> (f32, f32) {
    let mut total = dot(&sum(these), &sum(those));
    let mut pairs = these.len() * those.len();
    for one in these {
        let near = &those[those.partition_point(|other| other.place + 1 < one.place)..];
        for other in near.iter().take_while(|other| other.place <= one.place + 1) {
            total -= dot(one.direction, other.direction);
            pairs -= 1;
        }
    }
    (total, pairs as f32)
}

fn members<'a>(windows: &[Window<'a>], labels: &[usize], label: usize) -> Vec<Window<'a>> {
    windows.iter().zip(labels).filter(|(_, own)| **own == label).map(|(window, _)| *window).collect()
}

fn centres_of(windows: &[Window<'_>], labels: &[usize], count: usize) -> Option<Vec<Vec<f32>>> {
    (0..count).map(|label| unit(&sum(&members(windows, labels, label)))).collect()
}

fn sum(windows: &[Window<'_>]) -> Vec<f32> {
    let mut total = Vec::new();
    for Window { direction, .. } in windows {
        total.resize(total.len().max(direction.len()), 0.0);
        total.iter_mut().zip(*direction).for_each(|(total, value)| *total += value);
    }
    total
}

fn length(vector: &[f32]) -> f32 {
    dot(vector, vector).sqrt()
}

fn unit(vector: &[f32]) -> Option<Vec<f32>> {
    Embedding::new(vector).map(|it| it.direction().into())
}
