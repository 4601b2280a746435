//! One row group's columns, written from values and read back to them.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{ByteArray, ByteArrayType, DataType};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::file::writer::SerializedRowGroupWriter;

use super::error::FileError;

/// Takes the columns in the order of the schema.
pub struct ColumnsOut<'a, W: Write>(pub SerializedRowGroupWriter<'a, W>);

impl<W: Write + Send> ColumnsOut<'_, W> {
    pub fn required<T: DataType>(&mut self, values: impl Iterator<Item = T::T>) -> Result<()> {
        self.write::<T>(&values.collect::<Vec<_>>(), None)
    }

    pub fn optional<T: DataType>(&mut self, values: impl Iterator<Item = Option<T::T>>) -> Result<()> {
        let mut levels = Vec::new();
        let present: Vec<_> = values.inspect(|value| levels.push(i16::from(value.is_some()))).flatten().collect();
        self.write::<T>(&present, Some(&levels))
    }

    /// Equal neighbours share their text.
    pub fn text<V: PartialEq>(&mut self, values: impl Iterator<Item = V>, text: impl Fn(&V) -> String) -> Result<()> {
        let mut last: Option<(V, ByteArray)> = None;
        self.required::<ByteArrayType>(values.map(|value| match &last {
            Some((before, bytes)) if *before == value => bytes.clone(),
            _ => {
                let bytes = ByteArray::from(text(&value).into_bytes());
                last.insert((value, bytes)).1.clone()
            }
        }))
    }

    pub fn close(self) -> Result<()> {
        self.0.close().map(drop)
    }

    fn write<T: DataType>(&mut self, values: &[T::T], levels: Option<&[i16]>) -> Result<()> {
        let mut column = self.0.next_column()?.ok_or_else(|| ParquetError::General("a column too many".into()))?;
        column.typed::<T>().write_batch(values, levels, None)?;
        column.close()
    }
}

/// A row group's bytes, addressed as in their file.
pub struct Chunk {
    pub offset: u64,
    pub bytes: Bytes,
}

impl Length for Chunk {
    fn len(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

impl ChunkReader for Chunk {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        Ok(self.get_bytes(start, self.len().saturating_sub(start) as usize)?.reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        let start = start.checked_sub(self.offset).ok_or_else(|| ParquetError::EOF("before its row group".into()))?;
        self.bytes.get_bytes(start, length)
    }
}

/// Gives a value for each row of `selected`.
pub struct ColumnsIn<'a> {
    pub chunk: Arc<Chunk>,
    pub metadata: &'a RowGroupMetaData,
    /// In order.
    pub selected: Vec<Range<usize>>,
}

impl ColumnsIn<'_> {
    pub fn required<T: DataType>(&self, name: &str) -> Result<Vec<T::T>, FileError> {
        self.read::<T>(name, None)
    }

    pub fn optional<T: DataType>(&self, name: &str) -> Result<Vec<Option<T::T>>, FileError> {
        let mut levels = Vec::new();
        let mut values = self.read::<T>(name, Some(&mut levels))?.into_iter();
        Ok(levels.into_iter().map(|level| if level > 0 { values.next() } else { None }).collect())
    }

    /// Equal neighbours are parsed once.
    pub fn text<V: Clone, E>(&self, name: &str, parse: impl Fn(&str) -> Result<V, E>) -> Result<Vec<V>, FileError>
    where
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        let mut values = Vec::new();
        for same in self.required::<ByteArrayType>(name)?.chunk_by(|a, b| a == b) {
            let value = parse(same[0].as_utf8()?).map_err(FileError::unreadable)?;
            values.extend(std::iter::repeat_n(value, same.len()));
        }
        Ok(values)
    }

    fn read<T: DataType>(&self, name: &str, mut levels: Option<&mut Vec<i16>>) -> Result<Vec<T::T>, FileError> {
        let column = self.metadata.columns().iter().find(|column| column.column_descr().name() == name);
        let expected = (T::get_physical_type(), i16::from(levels.is_some()), 0);
        let column = column.filter(|column| {
            let schema = column.column_descr();
            (schema.physical_type(), schema.max_def_level(), schema.max_rep_level()) == expected
        });
        let column = column.ok_or_else(|| FileError::unreadable(format!("it has no column {name}")))?;
        let pages = SerializedPageReader::new(self.chunk.clone(), column, self.metadata.num_rows() as usize, None)?;
        let mut reader = ColumnReaderImpl::<T>::new(column.column_descr_ptr(), Box::new(pages));
        let mut values = Vec::new();
        let mut position = 0;
        for rows in &self.selected {
            reader.skip_records(rows.start - position)?;
            let (read, ..) = reader.read_records(rows.len(), levels.as_deref_mut(), None, &mut values)?;
            if read != rows.len() {
                return Err(FileError::unreadable(format!("its column {name} is too short")));
            }
            position = rows.end;
        }
        Ok(values)
    }
}
