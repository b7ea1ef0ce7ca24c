//! What a cell means, once what came with copying and saving is taken off.

/// No recording has more voices worth telling apart.
const MOST_SPEAKERS: usize = 8;
const MOST_CHANNELS: usize = 999;
const YES: [&str; 13] = ["1", "yes", "y", "true", "t", "x", "✓", "✔", "ja", "wahr", "oui", "vrai", "sí"];
const NO: [&str; 10] = ["0", "-1", "no", "n", "false", "f", "nein", "falsch", "non", "faux"];

/// As a spreadsheet saves them in text.
const FAILED_FORMULAS: [&str; 8] = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!", "#NV"];

/// Marks of direction and of where a line may break. They come with text that is copied from a page or a contact.
fn is_invisible(character: char) -> bool {
    matches!(
        character,
        '\u{ad}' | '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
    )
}

/// Joiners are part of the spelling in some scripts, but not at the ends of a text.
fn is_padding(character: char) -> bool {
    character.is_whitespace() || is_invisible(character) || matches!(character, '\u{200c}' | '\u{200d}')
}

pub(super) fn is_blank(cell: &str) -> bool {
    cell.chars().all(is_padding)
}

/// As a person who sees the text would type it.
pub fn without_invisibles(text: &str) -> String {
    let plain = |character| if matches!(character, '\u{a0}' | '\u{2007}' | '\u{202f}') { ' ' } else { character };
    text.trim_matches(is_padding).chars().filter(|&character| !is_invisible(character)).map(plain).collect()
}

/// Also takes off the quotes that follow a space, and the `="007"` and `'007` with which a spreadsheet keeps zeros.
pub(super) fn tidy(cell: &str) -> String {
    let cell = cell.trim_matches(is_padding);
    let quoted = cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    let is_guarded = |rest: &&str| rest.starts_with(|it: char| it.is_ascii_digit() || "=+-@".contains(it));
    let guarded = cell.strip_prefix('\'').filter(is_guarded).filter(|rest| !rest.contains('\''));
    without_invisibles(quoted.or(guarded).unwrap_or(cell))
}

/// Why the text cannot be one value.
pub(super) fn fault(text: &str) -> Option<String> {
    if FAILED_FORMULAS.contains(&text) {
        return Some(format!("has the error {text}"));
    }
    Some(match text.chars().find(|character| character.is_control())? {
        '\t' => format!("holds a tab, in {text:?}; take it out, or give each value a cell of its own"),
        '\n' | '\r' => "holds a line break, or has an unclosed quote".into(),
        other => format!("holds the control character U+{:04X}", u32::from(other)),
    })
}

/// Such as 1.2E+11, which a spreadsheet has saved in place of a long number.
pub(super) fn is_rounded(text: &str) -> bool {
    let is_number = |part: &str| part.replace(',', ".").parse::<f64>().is_ok();
    text.split_once(['E', 'e']).is_some_and(|(digits, power)| power.starts_with('+') && is_number(digits))
}

/// In lower case, with no spaces or dashes. A number is plain, since a spreadsheet may save 1 as 1.00 or 1E+00.
fn word(text: &str) -> String {
    let number = text.replace(',', ".").parse::<f64>().ok().filter(|_| text.contains(['.', ',', 'E', 'e']));
    let text = number.map_or(text.into(), |it| it.to_string());
    if text == "-1" { text } else { text.to_lowercase().replace([' ', '-', '_'], "") }
}

fn among(text: &str, yes: &[&str], no: &[&str]) -> Option<bool> {
    let word = word(text);
    [(yes, true), (no, false)].into_iter().find(|(words, _)| words.contains(&word.as_str())).map(|(_, answer)| answer)
}

/// A cell is one of the words, or a yes or no to its heading. That may ask the reverse, as "impostor" does.
fn answer(heading: &str, text: &str, these: &[&str], those: &[&str]) -> Option<bool> {
    // Words of three letters would be found inside others.
    let marked = |heading: String, (words, mark): (&[&str], &str)| {
        words.iter().filter(|it| it.len() > 3).fold(heading, |heading, word| heading.replace(word, mark))
    };
    let letters: String = heading.to_lowercase().chars().filter(|it| it.is_alphanumeric()).collect();
    let heading = [(those, "-"), (these, "+")].into_iter().fold(letters, marked);
    // A legend is in pairs, such as "1 = impostor" or "impostor = 1".
    let legend: Vec<char> = heading.chars().filter(|it| "01+-".contains(*it)).collect();
    let told = legend.rchunks_exact(2).find(|pair| pair[0].is_ascii_digit() != pair[1].is_ascii_digit());
    let asks_the_reverse = match told {
        Some(pair) => pair.contains(&'1') == pair.contains(&'-'),
        None => legend.contains(&'-') && !legend.contains(&'+'),
    };
    among(text, these, those).or(among(text, &YES, &NO).map(|is_yes| is_yes != asks_the_reverse))
}

/// Whether a trial's label says that the claimed speaker speaks.
pub fn is_target(heading: &str, label: &str) -> Option<bool> {
    let targets = ["target", "tgt", "genuine", "client", "same", "match", "mated", "positive"];
    let others =
        ["nontarget", "impostor", "imposter", "imp", "different", "nonmatch", "mismatch", "nonmated", "negative"];
    answer(heading, label, &targets, &others)
}

pub(super) fn consent(heading: &str, text: &str) -> Option<bool> {
    let given = ["given", "granted", "consented", "agreed", "signed", "optin", "optedin"];
    let not = ["withdrawn", "optout", "optedout", "refused", "declined", "denied", "revoked", "notgiven", "none"];
    answer(heading, text, &given, &not)
}

fn counted_from_one(text: &str, most: usize) -> Option<usize> {
    let number: f64 = text.replace(',', ".").parse().ok()?;
    (number.fract() == 0.0 && (1.0..=most as f64).contains(&number)).then_some(number as usize)
}

pub(super) fn channel(text: &str) -> Option<usize> {
    let side = among(text, &["left", "l", "a"], &["right", "r", "b"]).map(|is_left| if is_left { 1 } else { 2 });
    side.or(counted_from_one(text, MOST_CHANNELS))
}

pub(super) fn speaker(text: &str) -> Option<usize> {
    counted_from_one(text, MOST_SPEAKERS)
}

/// Whether the cells of a column "speaker" say who speaks, and are not numbers among a file's voices.
pub(super) fn name_people(texts: &[&str]) -> bool {
    let is_too_large = |text: &&str| text.parse::<u128>().is_ok_and(|number| number > MOST_SPEAKERS as u128);
    texts.iter().any(is_too_large) || texts.iter().all(|text| speaker(text).is_none())
}
