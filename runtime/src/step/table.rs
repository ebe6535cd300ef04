//! A reduce's accumulators by key, in memory.
//!
//! As a chunk, a table has accumulators for values and, in place of timestamps, the number of
//! panes that each was merged from. That count tells a window when a key has left it.

use super::guard::Guard;
use super::keys::KeySet;
use crate::batch::{Chunk, ChunkBuilder, Column, ColumnBuilder, Record};
use crate::fault::{Result, quoted};
use crate::plugin::{Call, Cells, Plugin, RowError};

const UNSEEN: u32 = u32::MAX;
const QUEUED_ROWS: usize = 256 << 10;

/// A key whose accumulator is null counts as absent.
#[derive(Default)]
pub struct Table {
    keys: KeySet,
    accumulators: ColumnBuilder,
    panes: Vec<i64>,
    /// Scratch for `add`: each key's place among those of one call. [`UNSEEN`] between calls.
    places: Vec<u32>,
    /// The key numbers of records that `queue` has yet to add.
    queued: Vec<u32>,
    /// The batch and window that they came in.
    queued_in: Option<Call>,
}

impl Table {
    pub fn bytes(&self) -> usize {
        self.keys.bytes() + self.accumulators.bytes() + 12 * self.panes.len() + 4 * self.queued.capacity()
    }

    fn number_all(&mut self, keys: &Column) -> Vec<u32> {
        let numbers = self.keys.number_all(keys);
        (self.accumulators.len()..self.keys.len()).for_each(|_| self.accumulators.push(None));
        self.panes.resize(self.keys.len(), 0);
        numbers
    }

    fn pick(&self, numbers: impl Iterator<Item = u32>) -> Column {
        numbers.map(|number| self.accumulators.get(number as usize)).collect()
    }

    /// The accumulators of some keys; null for those that are absent.
    pub fn lookup(&self, keys: &Column) -> Column {
        keys.iter().map(|key| self.accumulators.get(self.keys.find(key)? as usize)).collect()
    }

    /// Adds each record to the accumulator of its row in `keys`.
    pub fn add(&mut self, guard: &mut Guard<'_>, plugin: &Plugin, keys: &Column, records: &Chunk) -> Result<()> {
        let numbers = self.number_all(keys);
        self.places.resize(self.keys.len(), UNSEEN);
        let mut parts = guard.parts(records.len(), records.len());
        while let Some((rows, call)) = parts.next() {
            // Only the accumulators that these rows touch cross into the guest.
            let (groups, touched) = self.renumber(&numbers[rows.clone()]);
            let errors =
                match plugin.add(&self.pick(touched.iter().copied()), &groups, &records.slice(rows.clone()), call) {
                    Ok(Cells { cells, errors }) => {
                        touched
                            .iter()
                            .zip(cells.iter())
                            .for_each(|(&number, cell)| self.accumulators.set(number as usize, cell));
                        errors
                    }
                    Err(trap) => parts.blame(&rows, trap),
                };
            errors
                .iter()
                .try_for_each(|error| guard.reject(records, rows.start + error.row as usize, &error.message))?;
        }
        Ok(())
    }

    /// As `add`, for a plugin that reads no part of a record. Such records are only their key's
    /// number, so many chunks of them can share one trip of the accumulators into the guest.
    /// `flush` must follow.
    pub fn queue(&mut self, guard: &mut Guard<'_>, plugin: &Plugin, keys: &Column) -> Result<()> {
        let numbers = self.number_all(keys);
        self.queued.extend(numbers);
        self.queued_in = Some(guard.call);
        if self.queued.len() >= QUEUED_ROWS { self.flush(guard, plugin) } else { Ok(()) }
    }

    /// Adds what is queued. An error can only be the accumulator's, so it names the key.
    pub fn flush(&mut self, guard: &mut Guard<'_>, plugin: &Plugin) -> Result<()> {
        let Some(call) = self.queued_in.take() else { return Ok(()) };
        guard.call = call;
        let mut queued = std::mem::take(&mut self.queued);
        self.places.resize(self.keys.len(), UNSEEN);
        let mut parts = guard.parts(queued.len(), queued.len());
        while let Some((rows, call)) = parts.next() {
            let numbers = &queued[rows.clone()];
            // With many rows for each key, passing every accumulator is cheaper than picking.
            let renumbered = (numbers.len() < 4 * self.keys.len()).then(|| self.renumber(numbers));
            let (groups, touched) = match &renumbered {
                Some((groups, touched)) => (&groups[..], touched),
                None => (numbers, &(0..self.keys.len() as u32).collect()),
            };
            let errors = match plugin.add_unread(&self.pick(touched.iter().copied()), groups, call) {
                Ok(Cells { cells, errors }) => {
                    touched
                        .iter()
                        .zip(cells.iter())
                        .for_each(|(&number, cell)| self.accumulators.set(number as usize, cell));
                    errors
                }
                Err(trap) => parts.blame(&rows, trap),
            };
            errors.iter().try_for_each(|error| {
                guard.reject_key(self.keys.get(numbers[error.row as usize]), None, &error.message)
            })?;
        }
        queued.clear();
        self.queued = queued;
        Ok(())
    }

    /// Numbers the keys of one call from 0. Gives each row's new number, and each one's old.
    fn renumber(&mut self, numbers: &[u32]) -> (Vec<u32>, Vec<u32>) {
        // Written without a branch: whether a word is new to a chunk is hard to predict.
        let (mut touched, mut count) = (vec![0; numbers.len() + 1], 0);
        let mut place_of = |&number: &u32| {
            let place = &mut self.places[number as usize];
            let is_new = *place == UNSEEN;
            *place = (*place).min(count);
            touched[count as usize] = number;
            count += u32::from(is_new);
            *place
        };
        let groups = numbers.iter().map(&mut place_of).collect();
        touched.truncate(count as usize);
        touched.iter().for_each(|&number| self.places[number as usize] = UNSEEN);
        (groups, touched)
    }

    /// Overwrites with another table's rows, nulls and pane counts included.
    pub fn replace(&mut self, rows: &Chunk) {
        for (row, number) in self.number_all(&rows.keys).into_iter().enumerate() {
            self.accumulators.set(number as usize, rows.values.get(row));
            self.panes[number as usize] = rows.timestamp(row);
        }
    }

    /// Merges in one pane, whose keys are distinct. Rows that fail change nothing.
    pub fn merge(&mut self, guard: &Guard<'_>, plugin: &Plugin, pane: &Chunk, pane_is_older: bool) -> Vec<RowError> {
        let numbers = self.number_all(&pane.keys);
        let mut shared = Vec::new();
        for (row, &number) in numbers.iter().enumerate() {
            self.panes[number as usize] += 1;
            match self.accumulators.get(number as usize) {
                None => self.accumulators.set(number as usize, pane.values.get(row)),
                Some(_) => shared.push(row as u32),
            }
        }
        let (own, other) = (self.pick(shared.iter().map(|&row| numbers[row as usize])), pane.values.select(&shared));
        let (older, newer) = if pane_is_older { (&other, &own) } else { (&own, &other) };
        let Cells { cells, mut errors } =
            guard.cells(shared.len(), |rows, call| plugin.merge(&older.copy(rows.clone()), &newer.copy(rows), call));
        for (&row, cell) in shared.iter().zip(cells.iter()) {
            self.accumulators.set(numbers[row as usize] as usize, cell);
        }
        for error in &mut errors {
            let place = error.row as usize;
            error.row = shared[place];
            let number = numbers[error.row as usize] as usize;
            self.accumulators.set(number, own.get(place));
            self.panes[number] -= 1;
        }
        errors
    }

    /// Merges in a newer pane under the step's `on_error`, and gives the rows that went in.
    pub fn fold(&mut self, guard: &mut Guard<'_>, plugin: &Plugin, pane: Chunk) -> Result<Chunk> {
        let errors = self.merge(guard, plugin, &pane, false);
        reject_partials(guard, plugin, pane, &errors)
    }

    /// Takes out a pane that was merged in before.
    pub fn subtract(&mut self, guard: &Guard<'_>, plugin: &Plugin, pane: &Chunk) -> Result<()> {
        let numbers = self.number_all(&pane.keys);
        let mut staying = Vec::new();
        for (row, &number) in numbers.iter().enumerate() {
            self.panes[number as usize] -= 1;
            match self.panes[number as usize] {
                1.. => staying.push(row as u32),
                _ => self.accumulators.set(number as usize, None),
            }
        }
        let (own, other) = (self.pick(staying.iter().map(|&row| numbers[row as usize])), pane.values.select(&staying));
        let Cells { cells, errors } =
            guard.cells(staying.len(), |rows, call| plugin.subtract(&own.copy(rows.clone()), &other.copy(rows), call));
        if let Some(error) = errors.first() {
            let key = quoted(pane.keys.get(staying[error.row as usize] as usize));
            return Err(guard
                .stop(format_args!("cannot subtract a pane from key {key}: {}", error.message))
                .help("correct the plugin's `subtract`, or remove it"));
        }
        staying
            .iter()
            .zip(cells.iter())
            .for_each(|(&row, cell)| self.accumulators.set(numbers[row as usize] as usize, cell));
        Ok(())
    }

    /// The keys that are present.
    pub fn rows(&self) -> impl Iterator<Item = Record<'_>> {
        let row = |(number, value)| Record {
            key: self.keys.get(number as u32),
            value,
            timestamp: self.panes[number],
            ..Record::default()
        };
        self.accumulators.iter().enumerate().filter(|(_, value)| value.is_some()).map(row)
    }

    pub fn chunks(&self) -> impl Iterator<Item = Chunk> {
        let mut rows = self.rows();
        std::iter::from_fn(move || {
            let mut chunk = ChunkBuilder::default();
            while let Some(row) = (!chunk.is_full()).then(|| rows.next()).flatten() {
                chunk.push(row);
            }
            (!chunk.is_empty()).then(|| chunk.finish())
        })
    }
}

/// Partial results as records that a person can read: each key with its finished value.
pub fn readable(guard: &Guard<'_>, plugin: &Plugin, partials: &Chunk) -> Chunk {
    let finished = guard.cells(partials.len(), |rows, call| {
        plugin.finish(&partials.keys.copy(rows.clone()), &partials.values.copy(rows), call)
    });
    Chunk::results(partials.keys.clone(), finished.cells, guard.call.time)
}

/// Applies `on_error` to partial results that could not be merged, and gives the others.
pub fn reject_partials(guard: &mut Guard<'_>, plugin: &Plugin, partials: Chunk, errors: &[RowError]) -> Result<Chunk> {
    if errors.is_empty() {
        return Ok(partials);
    }
    let mut failed: Vec<u32> = errors.iter().map(|error| error.row).collect();
    let letters = readable(guard, plugin, &partials.select(&failed));
    errors.iter().enumerate().try_for_each(|(row, error)| guard.reject(&letters, row, &error.message))?;
    failed.sort_unstable();
    Ok(partials
        .select(&(0..partials.len() as u32).filter(|row| failed.binary_search(row).is_err()).collect::<Vec<_>>()))
}
