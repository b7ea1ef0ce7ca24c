//! The utterances nearest to a voice, which tell how ordinary it is.

/// How many of them count.
const NEIGHBOURS: usize = 20;
/// Room for the utterances of two people to be left out.
const SPARE: usize = 2 * crate::population::UTTERANCES_EACH;

#[derive(Clone, Copy)]
pub(crate) struct Neighbour {
    pub nearness: f32,
    /// Its speaker's place in a population. One from the model's cohort has none.
    pub member: Option<usize>,
}

/// Nearest first.
#[derive(Clone, Default)]
pub(crate) struct Neighbourhood(Vec<Neighbour>);

impl Neighbourhood {
    pub fn with(&self, more: impl Iterator<Item = Neighbour>) -> Self {
        let nearest_first = |a: &Neighbour, b: &Neighbour| b.nearness.total_cmp(&a.nearness);
        let mut all: Vec<Neighbour> = self.0.iter().copied().chain(more).collect();
        if all.len() > NEIGHBOURS + SPARE {
            all.select_nth_unstable_by(NEIGHBOURS + SPARE, nearest_first);
            all.truncate(NEIGHBOURS + SPARE);
        }
        all.sort_by(nearest_first);
        all.shrink_to_fit();
        Self(all)
    }

    pub fn leave_out(&mut self, member: Option<usize>) {
        self.0.retain(|it| it.member.is_none() || it.member != member);
    }

    /// The mean nearness of the nearest, but for one member's utterances: nobody is ordinary for sounding like
    /// themselves.
    pub fn crowding(&self, without: Option<usize>) -> f32 {
        let others = self.0.iter().filter(|it| it.member.is_none() || it.member != without).take(NEIGHBOURS);
        let (sum, count) = others.fold((0.0, 0), |(sum, count), it| (sum + it.nearness, count + 1));
        sum / count.max(1) as f32
    }
}
