//! Tells a file's format by its name, or failing that by its first bytes.
//!
//! `calls.csv.gz` is delimited text. `part-0007` has a name that says nothing, and is Parquet if it starts with
//! `PAR1`. What nothing else fits is read as delimited text.

const COMPRESSED: [&str; 3] = [".gz", ".zst", ".zstd"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Parquet,
    Arrow,
    /// CSV and its kin.
    Delimited,
    Workbook,
    /// JSON Lines, an array of objects, or a node-link graph.
    Json,
    /// GraphML, GEXF, or a list of row elements.
    Xml,
    Gml,
    Pajek,
    MatrixMarket,
    /// The description of one label or edge type.
    GraphAr,
    Turtle,
    NTriples,
    N3,
    RdfXml,
}

impl Format {
    /// Compression, as in `calls.csv.gz`, does not matter.
    pub fn of_name(path: &str) -> Option<Self> {
        let name = path.rsplit('/').next()?.to_lowercase();
        let packed = COMPRESSED.iter().find_map(|suffix| name.strip_suffix(suffix));
        let (stem, extension) = match packed.unwrap_or(&name).rsplit_once('.') {
            Some(parts) => parts,
            None => return packed.map(|_| Self::Delimited),
        };
        Some(match extension {
            "parquet" | "parq" | "pq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            "csv" | "tsv" | "tab" | "psv" | "txt" | "dat" | "edges" | "edgelist" => Self::Delimited,
            "xlsx" | "xlsm" => Self::Workbook,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "xml" | "graphml" | "gexf" => Self::Xml,
            "gml" => Self::Gml,
            "net" | "paj" | "pajek" => Self::Pajek,
            "mtx" => Self::MatrixMarket,
            "ttl" => Self::Turtle,
            "nt" => Self::NTriples,
            "n3" => Self::N3,
            "rdf" | "rdfs" | "owl" => Self::RdfXml,
            "yml" | "yaml" if stem.ends_with(".vertex") || stem.ends_with(".edge") => Self::GraphAr,
            _ => return None,
        })
    }

    pub(super) fn is_compressed(path: &str) -> bool {
        COMPRESSED.iter().any(|suffix| path.to_lowercase().ends_with(suffix))
    }

    pub fn of_content(start: &[u8]) -> Self {
        match start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start) {
            [b'P', b'A', b'R', b'1', ..] => Self::Parquet,
            [b'A', b'R', b'R', b'O', b'W', b'1', ..] | [0xff, 0xff, 0xff, 0xff, ..] => Self::Arrow,
            [b'P', b'K', 3, 4, ..] => Self::Workbook,
            [b'{', ..] | [b'[', b'{' | b'\r' | b'\n', ..] => Self::Json,
            [b'<', b'?' | b'g', ..] => Self::Xml,
            [b'@', b'p' | b'b', ..] => Self::Turtle,
            text => Self::of_graph_text(text).map_or(Self::Delimited, |(format, _)| format),
        }
    }

    /// The format of a graph whose lines could be taken for rows, with the ending that such files have.
    pub(super) fn of_graph_text(start: &[u8]) -> Option<(Self, &'static str)> {
        let start = String::from_utf8_lossy(&start[..start.len().min(16)]).to_lowercase();
        let mut words = start.split_whitespace();
        match (words.next()?, words.next().unwrap_or_default()) {
            ("%%matrixmarket" | "%matrixmarket", _) => Some((Self::MatrixMarket, ".mtx")),
            ("*vertices" | "*network", _) => Some((Self::Pajek, ".net")),
            ("graph[", _) | ("graph", "[") => Some((Self::Gml, ".gml")),
            ("creator", name) if name.starts_with('"') => Some((Self::Gml, ".gml")),
            _ => None,
        }
    }

    /// Whether a header lists the columns, so that one that is missing is more likely a slip than all NULL.
    pub fn has_header(self) -> bool {
        matches!(self, Self::Delimited | Self::Workbook)
    }
}
