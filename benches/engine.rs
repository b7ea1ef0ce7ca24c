//! The engine's parts, by CPU time. With BENCH_EXCHANGE set to a folder, inputs and results are left there, so that
//! run.py can give the peers the same work and compare what they find.

use std::cell::LazyCell;
use std::fs::File;
use std::hint::black_box;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use criterion::{Bencher, Criterion, criterion_group, criterion_main};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use voxverify::bench::{DigitWorker, Group, Worker, cpu_time, features, features_by_telephone, network, read_speech};

/// As in the server.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const RATE: usize = 8000;
const DIMENSION: usize = 192;
const SEARCHES: usize = 40;
const PRECISIONS: [&str; 3] = ["fp32", "bf16", "int8"];

fn assets(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(".assets").join(path)
}

/// Over a minute of it.
fn speech() -> Vec<i16> {
    read_speech(&assets("voices/en/demo-instruct.wav"))
}

fn exchange(name: &str, values: impl IntoIterator<Item = f32>) {
    let path = std::env::var_os("BENCH_EXCHANGE").map(|folder| Path::new(&folder).join(name));
    if let Some(path) = path.filter(|path| !path.exists()) {
        let mut file = BufWriter::new(File::create(path).unwrap());
        values.into_iter().for_each(|value| file.write_all(&value.to_le_bytes()).unwrap());
        file.flush().unwrap();
    }
}

/// `work` is told how often it has run.
fn by_cpu_time<T>(runs: &mut usize, bencher: &mut Bencher<'_>, mut work: impl FnMut(usize) -> T) {
    bencher.iter_custom(|count| {
        let began = cpu_time();
        for _ in 0..count {
            black_box(work(*runs));
            *runs += 1;
        }
        cpu_time() - began
    });
}

/// From 280 to 320 frames, and never the same twice running.
fn frames_in(run: usize) -> usize {
    280 + run * 17 % 41
}

fn embedding(criterion: &mut Criterion) {
    let frames = features(&speech()[..4 * RATE]);
    exchange("features", frames.as_flattened().iter().copied());
    for precision in PRECISIONS {
        let (Some(embed), mut runs) = (network(&assets("test-models"), precision), 0) else { continue };
        exchange(&format!("embedding-{precision}"), embed(&frames));
        criterion.bench_function(&format!("embedding/{precision}"), |bencher| {
            by_cpu_time(&mut runs, bencher, |run| embed(&frames[..frames_in(run)]))
        });
    }
}

/// Nothing is timed. Each line of the file that BENCH_LIST names has a length in seconds, a tab and a recording.
fn listed(_: &mut Criterion) {
    let Some(list) = std::env::var_os("BENCH_LIST") else { return };
    let of_line = |line: &str| {
        let (seconds, file) = line.split_once('\t').unwrap();
        let speech = read_speech(Path::new(file));
        features_by_telephone(&speech[..speech.len().min(seconds.parse::<usize>().unwrap() * RATE)])
    };
    let all: Vec<_> = std::fs::read_to_string(list).unwrap().lines().map(of_line).collect();
    exchange("listed-lengths", all.iter().map(|frames| frames.len() as f32));
    exchange("listed-features", all.iter().flat_map(|frames| frames.as_flattened().iter().copied()));
    for precision in PRECISIONS {
        let Some(embed) = network(&assets("test-models"), precision) else { continue };
        exchange(&format!("listed-{precision}"), all.iter().flat_map(|frames| embed(frames)));
    }
}

fn analysis(criterion: &mut Criterion) {
    let worker = LazyCell::new(|| Worker::new(&assets("test-models")));
    let speech = speech();
    let mut runs = 0;
    for seconds in [3, 30] {
        criterion.bench_function(&format!("analysis/{seconds}s"), |bencher| {
            let worker = &*worker;
            // The longer is the shorter over and over, so that both have the same share of pauses.
            let audio = |run| speech[..frames_in(run) * RATE / 100].repeat(seconds / 3);
            by_cpu_time(&mut runs, bencher, |run| worker.analyse(&audio(run)).unwrap())
        });
    }
    let heard = |seconds: std::ops::Range<usize>| worker.analyse(&speech[seconds.start * RATE..seconds.end * RATE]);
    // As much as a voiceprint remembers: ten minutes.
    let replay = LazyCell::new(|| (heard(0..3).unwrap(), heard(4..34).unwrap().remembered().repeat(20)));
    criterion.bench_function("replay/full", |bencher| {
        let (new, remembered) = &*replay;
        by_cpu_time(&mut runs, bencher, |_| assert!(!new.repeats(remembered)))
    });
}

/// Three seconds of digits. A challenge takes the voice's analysis too.
fn digits(criterion: &mut Criterion) {
    const SAID: &str = "4829";
    let said: Vec<i16> =
        SAID.chars().flat_map(|it| read_speech(&assets(&format!("voices/en/digits/{it}.wav")))).collect();
    let said = &said[..3 * RATE];
    exchange("digits", said.iter().map(|&sample| f32::from(sample) / 32768.0));
    let worker = LazyCell::new(|| Worker::new(&assets("test-models")));
    let mut runs = 0;
    for precision in ["fp32", "bf16"].into_iter().filter(|it| DigitWorker::runs_in(it)) {
        let reader = LazyCell::new(|| DigitWorker::new(&assets("test-models/whisper-base"), precision));
        criterion.bench_function(&format!("challenge/{precision}"), |bencher| {
            let (worker, reader) = (&*worker, &*reader);
            by_cpu_time(&mut runs, bencher, |_| assert!(reader.is_answer(&worker.analyse(said).unwrap(), SAID)))
        });
        criterion.bench_function(&format!("recognition/{precision}"), |bencher| {
            let (heard, reader) = (worker.analyse(said).unwrap(), &*reader);
            by_cpu_time(&mut runs, bencher, |_| assert_eq!(reader.transcribe(&heard).unwrap(), SAID))
        });
    }
}

fn voice(number: usize) -> [f32; DIMENSION] {
    let mut random = StdRng::seed_from_u64(number as u64);
    // A sum of three is near enough to a normal distribution.
    std::array::from_fn(|_| (0..3).map(|_| random.random_range(-1.0..1.0)).sum())
}

/// Half are members, at a cosine of 0.7 from themselves, and half are strangers.
fn caller(number: usize) -> [f32; DIMENSION] {
    let member = voice(number * 2477);
    let noise = voice(usize::MAX - number);
    std::array::from_fn(|n| noise[n] + if number.is_multiple_of(2) { member[n] } else { 0.0 })
}

fn search(criterion: &mut Criterion) {
    let callers: Vec<_> = (0..SEARCHES).map(caller).collect();
    exchange("callers", callers.as_flattened().iter().copied());
    for size in [100_000, 1_000_000] {
        let group = LazyCell::new(|| {
            let mut group = Group::default();
            (0..size).for_each(|number| group.add(&voice(number)));
            // As in the server, the ten that the search finds are then put in their exact order.
            let cosine = |a: &[f32], b: &[f32]| dot(a, b) / dot(b, b).sqrt();
            let best = |caller: &[f32; DIMENSION]| {
                let found = group.nearest(caller, 10).into_iter().map(|it| (cosine(caller, &voice(it)), it));
                found.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1 as f32
            };
            exchange(&format!("voices-{size}"), (0..size).flat_map(voice));
            exchange(&format!("best-{size}"), callers.iter().map(best));
            group
        });
        let mut runs = 0;
        criterion.bench_function(&format!("search/{size}"), |bencher| {
            let group = &*group;
            by_cpu_time(&mut runs, bencher, |run| group.nearest(&callers[run % SEARCHES], 10))
        });
    }
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

criterion_group!(benches, listed, embedding, analysis, digits, search);
criterion_main!(benches);
