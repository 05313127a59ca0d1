//! Parquet pages that are large, and that lie about their size.

use std::io::Write;
use std::sync::Arc;

use blockseek::{Change, Op, Seek};
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::{ColumnCloseResult, get_column_writer, get_typed_column_writer};
use parquet::data_type::{ByteArray, ByteArrayType};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};
use parquet::file::writer::{SerializedFileWriter, SerializedPageWriter, TrackedWrite};
use parquet::schema::parser::parse_message_type;
use parquet::schema::types::{ColumnDescPtr, SchemaDescriptor};

use crate::support::cli::Run;
use crate::support::{Scratch, address, hex, ingest, repository};

const MIB: usize = 1 << 20;
const CODE_LIMIT: &str = "the code is over the limit of 1048576 bytes";

type Chunk = (Vec<u8>, ColumnCloseResult);

fn codecs() -> [Compression; 7] {
    use Compression::*;
    let (gzip, brotli, zstd) = Default::default();
    [UNCOMPRESSED, SNAPPY, GZIP(gzip), BROTLI(brotli), LZ4, LZ4_RAW, ZSTD(zstd)]
}

/// A column of one page, and in `RLE_DICTIONARY` its dictionary, as the Parquet crate writes it.
fn honest(
    column: ColumnDescPtr,
    cells: &[Option<Vec<u8>>],
    (codec, encoding, version): (Compression, Encoding, WriterVersion),
) -> Chunk {
    let properties = WriterProperties::builder()
        .set_compression(codec)
        .set_writer_version(version)
        .set_statistics_enabled(EnabledStatistics::None)
        .set_data_page_size_limit(usize::MAX)
        .set_dictionary_page_size_limit(usize::MAX);
    let properties = match encoding {
        Encoding::RLE_DICTIONARY => properties,
        _ => properties.set_dictionary_enabled(false).set_encoding(encoding),
    };
    let mut bytes = TrackedWrite::new(Vec::new());
    let writer = get_column_writer(
        column,
        Arc::new(properties.build()),
        Box::new(SerializedPageWriter::new(&mut bytes)),
    );
    let mut writer = get_typed_column_writer::<ByteArrayType>(writer);
    let values: Vec<ByteArray> = cells.iter().flatten().map(|cell| cell.clone().into()).collect();
    let levels: Vec<i16> = cells.iter().map(|cell| cell.is_some().into()).collect();
    writer.write_batch(&values, Some(&levels), None).unwrap();
    let closed = writer.close().unwrap();
    (bytes.into_inner().unwrap(), closed)
}

/// A column of one page whose header says whatever it is told to.
fn forged(column: ColumnDescPtr, codec: Compression, page: Page, size: usize) -> Chunk {
    let mut bytes = TrackedWrite::new(Vec::new());
    SerializedPageWriter::new(&mut bytes).write_page(CompressedPage::new(page, size)).unwrap();
    let (bytes, rows_written) = (bytes.into_inner().unwrap(), 1);
    let metadata = ColumnChunkMetaData::builder(column)
        .set_compression(codec)
        .set_total_compressed_size(bytes.len() as i64)
        .build()
        .unwrap();
    let (bytes_written, bloom_filter, column_index, offset_index) =
        (bytes.len() as u64, None, None, None);
    (
        bytes,
        ColumnCloseResult {
            bytes_written,
            rows_written,
            metadata,
            bloom_filter,
            column_index,
            offset_index,
        },
    )
}

fn data_page(body: Vec<u8>, num_values: u32, encoding: Encoding) -> Page {
    let (def_level_encoding, rep_level_encoding) = (Encoding::RLE, Encoding::RLE);
    Page::DataPage {
        buf: body.into(),
        num_values,
        encoding,
        def_level_encoding,
        rep_level_encoding,
        statistics: None,
    }
}

fn dictionary(body: Vec<u8>, num_values: u32) -> Page {
    Page::DictionaryPage {
        buf: body.into(),
        num_values,
        encoding: Encoding::PLAIN,
        is_sorted: false,
    }
}

/// Writes `in`, a native dump in which row N gives address N a value in the column `name`.
fn write(scratch: &Scratch, name: &str, rows: u8, last: impl FnOnce(ColumnDescPtr) -> Chunk) {
    let schema = format!(
        "message m {{ optional binary block; optional binary address; optional binary {name}; }}"
    );
    let schema = Arc::new(parse_message_type(&schema).unwrap());
    let columns = SchemaDescriptor::new(schema.clone());
    let plain = |place: usize, cell: fn(u8) -> Vec<u8>| {
        let cells: Vec<_> = (0..rows).map(|row| Some(cell(row))).collect();
        honest(
            columns.column(place),
            &cells,
            (Compression::UNCOMPRESSED, Encoding::PLAIN, WriterVersion::PARQUET_1_0),
        )
    };
    let chunks = [plain(0, |_| vec![1]), plain(1, |row| vec![row; 20]), last(columns.column(2))];
    let mut file = SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap();
    let mut group = file.next_row_group().unwrap();
    for (bytes, closed) in chunks {
        group.append_column(&bytes::Bytes::from(bytes), closed).unwrap();
    }
    group.close().unwrap();
    scratch.write("in", file.into_inner().unwrap());
}

/// With room for the program, and not for any page that these tests forge.
fn ingest_in_little_memory(scratch: &Scratch) -> Run {
    scratch.shell("ulimit -d 200000; RAYON_NUM_THREADS=2 blockseek ingest db in")
}

/// `start` and then `mebibytes` of zeros, in little room: both formats go on from frame to frame.
fn packed(codec: Compression, start: &[u8], mebibytes: usize) -> Vec<u8> {
    let pack = |bytes: &[u8]| match codec {
        Compression::ZSTD(_) => zstd::encode_all(bytes, 1).unwrap(),
        _ => {
            let mut encoder =
                flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
        }
    };
    [pack(start), pack(&[0; MIB]).repeat(mebibytes)].concat()
}

#[test]
fn a_page_too_large_for_its_values_is_refused_unread() {
    let scratch = Scratch::new();
    for codec in &codecs()[1..] {
        for page in [data_page(vec![0; 9], 1, Encoding::PLAIN), dictionary(vec![0; 9], 3)] {
            for (name, cause) in [("code", CODE_LIMIT), ("nonce", "a cell is over the limit")] {
                write(&scratch, name, 1, |column| forged(column, *codec, page.clone(), 700 * MIB));
                ingest_in_little_memory(&scratch).fails(1, &["in: ", &format!("`{name}`"), cause]);
            }
        }
    }
}

#[test]
fn a_huge_cell_among_many_is_refused_in_little_memory() {
    let (scratch, [_, snappy, gzip, _, _, lz4, zstd]) = (Scratch::new(), codecs());
    let cells = [&[1, 0, 0, 0, 0x60][..], &(700 * MIB as u32).to_le_bytes()].concat();
    let size = cells.len() + 700 * MIB;
    for codec in [gzip, zstd] {
        let with_levels = packed(codec, &[&[2, 0, 0, 0, 2, 1], &cells[..]].concat(), 700);
        for (page, size) in [
            (data_page(with_levels, 1000, Encoding::PLAIN), size + 6),
            (dictionary(packed(codec, &cells, 700), 1000), size),
        ] {
            write(&scratch, "code", 1, |column| forged(column, codec, page, size));
            ingest_in_little_memory(&scratch).fails(1, &[CODE_LIMIT]);
        }
    }
    for codec in [snappy, lz4] {
        for (size, cause) in [(size, "does not fit in memory"), (1100 * MIB, "limit of 1024 MiB")] {
            write(&scratch, "code", 1, |column| {
                forged(column, codec, dictionary(vec![0; 5 * MIB], 1000), size)
            });
            ingest_in_little_memory(&scratch).fails(1, &[cause, "limit of 1048576 bytes"]);
        }
    }
}

#[test]
fn a_page_that_lies_about_its_size_is_damaged() {
    let (scratch, [plain, snappy, gzip, _, _, lz4, zstd]) = (Scratch::new(), codecs());
    // No levels, then a run of 2^32 lengths.
    let lengths = vec![2, 0, 0, 0, 2, 1, 0x80, 1, 4, 0x80, 0x80, 0x80, 0x80, 0x10, 0];
    for (codec, page, size) in [
        (gzip, dictionary(packed(gzip, &[], 700), 1), 100),
        (zstd, dictionary(packed(zstd, &[], 700), 1), 100),
        (zstd, dictionary(packed(zstd, &[], 1), 1000), 700 * MIB),
        (snappy, dictionary(vec![0; 9], 1000), 700 * MIB),
        (lz4, dictionary(vec![0; 9], 1000), 700 * MIB),
        (plain, dictionary(vec![0; 8], 1 << 30), 8),
        (plain, data_page(lengths.clone(), 1, Encoding::DELTA_LENGTH_BYTE_ARRAY), 15),
        (plain, data_page(lengths, 1, Encoding::DELTA_BYTE_ARRAY), 15),
    ] {
        write(&scratch, "code", 1, |column| forged(column, codec, page, size));
        let run = ingest_in_little_memory(&scratch);
        assert!(!run.stderr.contains("out of memory"), "{codec}: {}", run.stderr);
        run.fails(1, &["damaged"]);
    }
}

/// The cells are padded ops: hashing as much code would take long.
#[test]
fn large_pages_of_sound_cells_load() {
    use Encoding::*;
    use WriterVersion::*;
    let [plain, _, gzip, .., zstd] = codecs();
    let cell = |row: usize| [vec![b' '; MIB - 99 * row], vec![b"UC"[row % 2]]].concat();
    let cells: Vec<_> = (0..6).map(|row| Some(cell(row))).collect();
    let by_codec = codecs().map(|codec| (codec, PLAIN, PARQUET_1_0));
    for way in by_codec.into_iter().chain([
        (zstd, RLE_DICTIONARY, PARQUET_1_0),
        (gzip, PLAIN, PARQUET_2_0),
        (plain, DELTA_LENGTH_BYTE_ARRAY, PARQUET_1_0),
        (zstd, DELTA_BYTE_ARRAY, PARQUET_2_0),
    ]) {
        let scratch = Scratch::new();
        write(&scratch, "op", 6, |column| honest(column, &cells, way));
        let db = scratch.db();
        ingest(&db, &[&scratch.path("in")]).unwrap_or_else(|error| panic!("{way:?}: {error}"));
        let found = db.snapshot().unwrap().seek(Seek::forward(address(5), 0)).unwrap();
        assert_eq!(found, Some(Change::new(1, Op::Create)), "{way:?}");
    }
}

#[test]
fn lengths_in_the_delta_encodings_are_read_rightly() {
    let mut rng = fastrand::Rng::with_seed(1);
    for encoding in [Encoding::DELTA_LENGTH_BYTE_ARRAY, Encoding::DELTA_BYTE_ARRAY] {
        let (scratch, way) =
            (Scratch::new(), (Compression::UNCOMPRESSED, encoding, WriterVersion::PARQUET_2_0));
        let mut cells: Vec<_> =
            (0..200).map(|_| Some(vec![rng.u8(1..3); rng.usize(1..300)])).collect();
        cells[3] = None;
        write(&scratch, "code", 200, |column| honest(column, &cells, way));
        scratch.run("ingest db in").ok();
        let code = alloy_primitives::hex::encode_prefixed(cells[170].as_ref().unwrap());
        assert_eq!(scratch.json(&format!("get db {} --code", hex(170)))[0]["code"], code);

        cells[170] = Some(vec![9; 5 * MIB + 1]);
        write(&scratch, "code", 200, |column| honest(column, &cells, way));
        scratch.run("ingest other in").fails(1, &["in the column `code`", CODE_LIMIT]);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn pyarrows_huge_cell_is_refused_in_little_memory() {
    let folder = repository("../shared/cases/parquet-huge-cell");
    Scratch::new()
        .shell(&format!("ulimit -v 1000000; blockseek ingest db {folder:?}"))
        .fails(1, &[CODE_LIMIT]);
}

#[test]
fn brotli_and_lz4_frames_stop_at_the_stated_size() {
    let (scratch, [_, _, _, brotli, lz4, ..]) = (Scratch::new(), codecs());
    let zeros = vec![0; 2 * MIB];
    let mut stream = brotli::CompressorWriter::new(Vec::new(), 4096, 1, 22);
    stream.write_all(&zeros).unwrap();
    let mut frame = lz4_flex::frame::FrameEncoder::new(Vec::new());
    frame.write_all(&zeros).unwrap();
    for (codec, body) in [(brotli, stream.into_inner()), (lz4, frame.finish().unwrap())] {
        write(&scratch, "code", 1, |column| forged(column, codec, dictionary(body, 1), 100));
        ingest_in_little_memory(&scratch).fails(1, &["does not unpack to the size that it states"]);
    }
}
