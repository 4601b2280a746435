//! Opens one file, and finds the rows of some times in it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parquet::data_type::Int64Type;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData};

use super::columns::{Chunk, ColumnsIn};
use super::error::FileError;
use super::folder::Folder;
use super::footer::{self, Block, CHECKSUM, Footer, RowGroup};
use super::name::FileName;

/// A Parquet file ends with the length of its metadata, and `PAR1`.
const TAIL_BYTES: u64 = 8;
const MAX_METADATA_BYTES: u64 = 8 << 20;

pub struct FileReader {
    file: File,
    metadata: ParquetMetaData,
    pub footer: Footer,
    pub bytes: u64,
}

/// Some rows of a row group.
pub(super) struct Selected<'a> {
    pub columns: ColumnsIn<'a>,
    /// The block of each range in `columns`.
    pub blocks: Vec<&'a Block>,
    pub times: Vec<i64>,
}

fn read_checked(file: &File, range: &Range<u64>, expected: u32) -> Result<Vec<u8>, FileError> {
    let mut bytes = vec![0; range.end.saturating_sub(range.start) as usize];
    file.read_exact_at(&mut bytes, range.start).map_err(FileError::of_read)?;
    let actual = CHECKSUM.checksum(&bytes);
    if actual == expected { Ok(bytes) } else { Err(FileError::Checksum { expected, actual }) }
}

/// A checksum shows only that a footer is as it was written, and any program may have written it.
fn agree((group, metadata): (&RowGroup, &RowGroupMetaData)) -> bool {
    let rows = group.blocks.iter().try_fold(0_u32, |sum, block| sum.checked_add(block.rows.try_into().ok()?));
    // The library panics on a negative place or size.
    let has_place = |column: &ColumnChunkMetaData| {
        column.dictionary_page_offset().unwrap_or(column.data_page_offset()) >= 0 && column.compressed_size() >= 0
    };
    rows.map(i64::from) == Some(metadata.num_rows()) && metadata.columns().iter().all(has_place)
}

impl FileReader {
    pub fn open(folder: &Folder, name: &FileName) -> Result<Self, FileError> {
        let file = File::open(folder.path().join(name.path())).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => FileError::Missing,
            _ => FileError::Inaccessible(error),
        })?;
        let bytes = file.metadata().map_err(FileError::Inaccessible)?.len();
        let tail_start = bytes.checked_sub(TAIL_BYTES).ok_or(FileError::Truncated)?;
        let mut length = [0; 4];
        file.read_exact_at(&mut length, tail_start).map_err(FileError::of_read)?;
        let length = u64::from(u32::from_le_bytes(length));
        let start = tail_start.checked_sub(length).filter(|_| length <= MAX_METADATA_BYTES);
        let end = read_checked(&file, &(start.ok_or(FileError::Truncated)?..bytes), name.checksum)?;
        let metadata = ParquetMetaDataReader::decode_metadata(&end[..length as usize])?;
        let mut pairs = metadata.file_metadata().key_value_metadata().into_iter().flatten();
        let json = pairs.find(|pair| pair.key == footer::KEY).and_then(|pair| pair.value.as_deref());
        let footer: Footer = serde_json::from_str(json.unwrap_or_default()).map_err(FileError::unreadable)?;
        let is_within = footer.row_groups.iter().all(|group| group.bytes.end <= bytes);
        if !is_within || footer.row_groups.len() != metadata.num_row_groups() {
            return Err(FileError::Truncated);
        }
        if !footer.has_possible_times() || !footer.row_groups.iter().zip(metadata.row_groups()).all(agree) {
            return Err(FileError::unreadable("its footer does not describe its rows"));
        }
        Ok(Self { file, metadata, footer, bytes })
    }

    /// The rows of these times in the wanted blocks of a row group, if there are any.
    pub(super) fn select(
        &self,
        index: usize,
        times: &Range<i64>,
        is_wanted: impl Fn(&Block) -> bool,
    ) -> Result<Option<Selected<'_>>, FileError> {
        let group = &self.footer.row_groups[index];
        let mut blocks = Vec::new();
        let mut selected = Vec::new();
        let mut start = 0;
        for block in &group.blocks {
            if block.first_us < times.end && times.start <= block.last_us && is_wanted(block) {
                blocks.push(block);
                selected.push(start..start + block.rows);
            }
            start += block.rows;
        }
        if blocks.is_empty() {
            return Ok(None);
        }
        let bytes = read_checked(&self.file, &group.bytes, group.checksum)?.into();
        let chunk = Arc::new(Chunk { offset: group.bytes.start, bytes });
        let mut columns = ColumnsIn { chunk, metadata: self.metadata.row_group(index), selected };
        let all_times = columns.required::<Int64Type>("ts")?;
        let mut rest = all_times.as_slice();
        let mut selected_times = Vec::new();
        for rows in &mut columns.selected {
            let of_block = rest.split_off(..rows.len()).unwrap_or_default();
            let from = of_block.partition_point(|&ts| ts < times.start);
            let to = of_block.partition_point(|&ts| ts < times.end).max(from);
            selected_times.extend_from_slice(&of_block[from..to]);
            *rows = rows.start + from..rows.start + to;
        }
        Ok((!selected_times.is_empty()).then_some(Selected { columns, blocks, times: selected_times }))
    }

    /// How many rows have these times, and the time of the first.
    pub fn measure(&self, times: &Range<i64>) -> Result<(u64, Option<i64>), FileError> {
        let mut count = 0;
        let mut first = None;
        for index in 0..self.footer.row_groups.len() {
            if let Some(selected) = self.select(index, times, |_| true)? {
                count += selected.times.len() as u64;
                first = selected.times.into_iter().chain(first).min();
            }
        }
        Ok((count, first))
    }
}

#[cfg(test)]
mod tests {
    use encgate_core::model::{Event, EventKind, Severity, Timestamp};

    use super::*;
    use crate::history::archive::footer::Origin;
    use crate::history::archive::writer::FileWriter;
    use crate::history::key::Stream;

    /// Reads a file of two events, whose footer was changed before its checksum was taken.
    fn read_with(change: fn(&mut Block)) -> Result<Vec<Event>, FileError> {
        let directory = tempfile::tempdir().unwrap();
        let folder = Folder::new(directory.path());
        let origin = Origin { gateway: "g".into(), run: 1, number: 0, id: 1, start_us: 0, clock_synced: true };
        let event = |id| Event {
            gateway: "g".into(),
            run: 1,
            id,
            ts: Timestamp(id as i64),
            encoder: None,
            kind: EventKind::Notice,
            code: "started".into(),
            severity: Severity::Info,
            message: String::new(),
            data: serde_json::Value::Null,
        };
        let mut writer = FileWriter::create(&folder, Stream::Events, origin).unwrap();
        writer.add_events(&[event(1), event(2)]).unwrap();
        change(&mut writer.footer.row_groups[0].blocks[0]);
        let name = writer.finish(&folder).unwrap().unwrap().name;
        FileReader::open(&folder, &name)?.events(&(0..10))
    }

    #[test]
    fn a_footer_with_impossible_numbers_is_damage_whatever_its_checksum() {
        assert_eq!(read_with(|_| {}).unwrap().len(), 2);
        let changes: [fn(&mut Block); 3] =
            [|block| block.rows = 1, |block| block.rows = usize::MAX, |block| block.last_us = i64::MAX];
        for change in changes {
            assert_eq!(read_with(change).unwrap_err().to_string(), "is damaged: its footer does not describe its rows");
        }
    }
}
