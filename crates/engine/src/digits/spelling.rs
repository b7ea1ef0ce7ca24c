//! The ways in which Whisper is made to write digits. Each errs on other strings, so all are followed at once.

use std::ops::Range;

use crate::whisper::Token;

/// The start of a transcript, in English.
pub(super) const OPENING: [Token; 3] = [50_258, 50_259, 50_359];
const NO_TIMES: Token = 50_363;
/// From 0 to 30 s.
const TIMES: Range<Token> = 50_364..51_865;
const END: Token = 50_257;
/// All that is not a control token, and the end.
pub(super) const TEXT: Range<Token> = 0..END + 1;
const FULL_STOP: Token = 13;
/// `!`, `,` and `-`.
const OTHER_MARKS: [Token; 3] = [0, 11, 12];

/// ` zero` to ` nine`, and the same with capitals, and as figures.
const WORDS: [Token; 10] = [4018, 472, 732, 1045, 1451, 1732, 2309, 3407, 3180, 4949];
const CAPITALS: [Token; 10] = [17_182, 1485, 4453, 6244, 7451, 9436, 11_678, 14_868, 17_708, 18_939];
const FIGURES: [Token; 10] = [1958, 502, 568, 805, 1017, 1025, 1386, 1614, 1649, 1722];
/// ` oh` and ` Oh`.
const OH: [Token; 2] = [1954, 876];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spelling {
    Words,
    Figures,
    /// Words between two times. It knows best where a string ends, but may end it at a pause.
    TimedWords,
}

impl Spelling {
    /// The first is the one by which digits are told from other words, and placed in time.
    pub const ALL: [Self; 3] = [Self::Words, Self::Figures, Self::TimedWords];

    /// It follows `OPENING`.
    pub fn first_token(self) -> Token {
        if self == Self::TimedWords { TIMES.start } else { NO_TIMES }
    }

    pub fn tokens_for(self, digit: usize) -> impl Iterator<Item = Token> {
        let is_words = self != Self::Figures;
        [if is_words { WORDS[digit] } else { FIGURES[digit] }]
            .into_iter()
            .chain((is_words && digit == 0).then_some(OH[0]))
    }

    pub fn endings(self) -> impl Iterator<Item = Token> {
        [END, FULL_STOP].into_iter().chain(TIMES.skip(1).filter(move |_| self == Self::TimedWords))
    }
}

/// All that any spelling gives the decoder or reads from it, in order.
pub(super) fn all_tokens() -> Vec<Token> {
    let mut tokens = [&OPENING[..], &[NO_TIMES, END, FULL_STOP], &WORDS, &FIGURES, &OH].concat();
    tokens.extend(TIMES);
    tokens.sort();
    tokens
}

/// What Whisper would write in a string of digits, if it were free to choose.
pub(super) fn usual_tokens() -> Vec<Token> {
    [&WORDS[..], &CAPITALS, &FIGURES, &OH, &OTHER_MARKS, &[END, FULL_STOP]].concat()
}
