//! A user's table as the catalog describes it.

#[derive(Clone, Debug, Default)]
pub struct Table {
    pub oid: u32,
    /// With its schema, and quoted where SQL needs it.
    pub name: String,
    pub columns: Vec<Column>,
    /// The unique indexes that can back a row key.
    pub indexes: Vec<Index>,
    /// Triggers or row security can tell an insert from an update, and can veto either.
    pub guarded: bool,
    /// The tables whose rows a delete here can change through foreign keys.
    pub cascades_to: Vec<u32>,
    pub rules: Vec<Rule>,
}

/// A `CHECK` or a foreign key.
#[derive(Clone, Debug, serde::Deserialize)]
pub struct Rule {
    pub name: String,
    /// SQL that is true for a row `t` that breaks it.
    pub breach: String,
}

#[derive(Clone, Debug, Default)]
pub struct Column {
    pub name: String,
    /// Stays the same through a rename, but not through a dump and restore.
    pub number: i16,
    pub kind: Kind,
    /// The type as declared, for people.
    pub declared: String,
    /// The type without domain or length, so that a cast to it never truncates.
    pub base: String,
    pub nullable: bool,
    /// An SQL expression.
    pub default: Option<String>,
    /// The default draws on a sequence.
    pub serial: bool,
    /// `GENERATED ALWAYS AS IDENTITY`: may be inserted, never updated.
    pub fixed: bool,
    /// Computed from other columns.
    pub generated: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Bool,
    Int {
        bits: u32,
    },
    Float {
        bits: u32,
    },
    Numeric {
        /// Precision and scale.
        declared: Option<(i32, i32)>,
    },
    Text {
        limit: Option<Limit>,
    },
    Bytea,
    Uuid,
    Date,
    Timestamp {
        zoned: bool,
        /// Digits after the second.
        precision: u32,
    },
    Json,
    Array {
        element: Box<Kind>,
        delimiter: u8,
    },
    Enum,
    /// Postgres reads it from its text form.
    #[default]
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Chars(usize),
    /// `char(n)`, where trailing spaces mean nothing.
    Padded(usize),
    Bytes(usize),
}

#[derive(Clone, Debug)]
pub struct Index {
    pub primary: bool,
    pub parts: Vec<IndexPart>,
}

#[derive(Clone, Debug)]
pub struct IndexPart {
    pub column: usize,
    /// The index's own equality, in full: `=` alone depends on the search path.
    pub equals: String,
    pub collation: Option<String>,
    /// Only Postgres can tell whether two spellings are one value.
    pub opaque: bool,
}

impl Kind {
    pub fn is_number(&self) -> bool {
        matches!(self, Self::Int { .. } | Self::Float { .. } | Self::Numeric { .. })
    }

    pub fn is_time(&self) -> bool {
        matches!(self, Self::Date | Self::Timestamp { .. })
    }

    /// Whether Postgres can still find a value that we have decoded unreadable.
    pub fn is_parsed_by_postgres(&self) -> bool {
        matches!(self, Self::Json | Self::Array { .. } | Self::Enum | Self::Other)
    }
}

impl Table {
    pub fn names(&self, columns: impl IntoIterator<Item = usize>) -> String {
        columns.into_iter().map(|column| self.columns[column].name.as_str()).collect::<Vec<_>>().join(", ")
    }
}

impl Column {
    pub fn is_caseless(&self) -> bool {
        self.base.rsplit('.').next() == Some("citext")
    }

    pub fn is_hstore(&self) -> bool {
        self.base.rsplit('.').next() == Some("hstore")
    }
}

/// pgflush makes no table wider than this, so that a producer that puts data in its field names cannot ruin one.
pub const MOST_COLUMNS: usize = 250;

/// A column to be made for a field.
#[derive(Clone, Debug)]
pub struct NewColumn {
    pub name: String,
    pub sql: &'static str,
}

impl NewColumn {
    /// Postgres would cut a name of over 63 bytes, perhaps into another's.
    pub fn has_usable_name(&self) -> bool {
        let is_reserved = ["tableoid", "xmin", "cmin", "xmax", "cmax", "ctid"].contains(&self.name.as_str());
        (1..=63).contains(&self.name.len()) && !self.name.contains(char::is_control) && !is_reserved
    }
}
