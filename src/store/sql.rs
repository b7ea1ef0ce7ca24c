//! Pieces of statements whose shape depends on their values.

/// Lists for a statement whose `$1` is taken: the places from `$2` on, and their values. Values are repeated up to a
/// power of two, which keeps the number of distinct statements, each of them cached, small.
pub(super) fn batches<'a>(values: &[&'a str]) -> Vec<(Vec<String>, Vec<&'a str>)> {
    let batch = |batch: &[&'a str]| {
        let places = (2..).map(|place| format!("${place}"));
        places.zip(batch.iter().copied().cycle()).take(batch.len().next_power_of_two()).unzip()
    };
    values.chunks(512).map(batch).collect()
}

/// The places of a list of VALUES, from `$first` on.
pub(super) fn value_rows(rows: usize, width: usize, first: usize) -> String {
    let row = |row: usize| (0..width).map(|column| format!("${}", first + row * width + column)).collect::<Vec<_>>();
    (0..rows).map(|index| format!("({})", row(index).join(", "))).collect::<Vec<_>>().join(", ")
}

/// The conditions of a search, and the texts that they compare with.
pub(super) struct Conditions {
    /// Each begins with ` AND`.
    pub sql: String,
    pub texts: Vec<String>,
    /// The statement's own places, which come before those of the texts.
    taken: usize,
}

impl Conditions {
    pub fn after(taken: usize) -> Self {
        Self { sql: String::new(), texts: Vec::new(), taken }
    }

    pub fn place(&mut self, text: String) -> String {
        self.texts.push(text);
        format!("${}", self.texts.len() + self.taken)
    }

    pub fn places(&mut self, values: impl IntoIterator<Item = impl ToString>) -> String {
        values.into_iter().map(|value| self.place(value.to_string())).collect::<Vec<_>>().join(", ")
    }

    pub fn among(&mut self, column: &str, values: impl IntoIterator<Item = impl ToString>) {
        let places = self.places(values);
        self.sql += &format!(" AND {column} IN ({places})");
    }
}

/// For `LOWER(...) LIKE ... ESCAPE '!'`. In both databases, `LOWER` changes only the letters of ASCII.
pub(super) fn contains_pattern(text: &str) -> String {
    format!("%{}%", text.to_ascii_lowercase().replace('!', "!!").replace('%', "!%").replace('_', "!_"))
}
