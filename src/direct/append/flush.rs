//! Flushes any number of appenders, with one `H5Fflush` for each file.
//!
//! `H5Fflush` visits every open dataset, so a flush for each appender would take quadratic time.

use super::Appender;
use super::rows::Encoded;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::with_capacity;
use crate::base::pool;
use crate::direct::Host;
use crate::hdf5::{Dataset, Hid};
use crate::kernels::engine::Engine;

/// A thread encodes the rows of several appenders at a time, until it has this many bytes.
const BATCH_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(crate) struct Flush {
    /// Whether no more rows will come, so that a partly filled chunk is stored too.
    pub(crate) is_last: bool,
    /// Whether the rows must survive a power cut.
    pub(crate) sync: bool,
}

/// An appender, with the index of its file in the list of files.
type Member<'a> = (&'a mut Appender, usize);

/// The appenders whose rows one thread encodes.
type Batch<'a, 'b> = Vec<(&'a mut Member<'b>, Option<Result<Encoded>>)>;

/// Flushes every appender. A failure in one file does not stop the other files from being flushed,
/// and the first failure is returned.
pub(crate) fn flush_all(
    host: Host<'_>,
    appenders: &mut [&mut Appender],
    how: Flush,
    engine: Engine,
) -> Result<()> {
    let mut outcome = Ok(());
    let mut files: Vec<(Hid, Result<()>)> = Vec::new();
    let mut members: Vec<Member<'_>> = with_capacity(appenders.len())?;
    for appender in appenders {
        if how.is_last && appender.rows.waiting() == 0 && !appender.is_open(*host.hdf5) {
            continue;
        }
        let find_file = |appender: &mut Appender| {
            if how.sync && appender.rows.unlimited_axes() > 1 {
                return Err(Error::input(
                    "cannot sync: with more than one unlimited axis, its chunk index cannot survive \
                     a power cut. Fix the lengths of the other axes in its maximum shape",
                ));
            }
            let file = &appender.file;
            if let Some(at) = files.iter().position(|(each, _)| *each == file.handle.id) {
                return Ok(at);
            }
            if how.sync && (!host.shares_descriptors || host.hdf5.descriptor(file).is_none()) {
                return Err(Error::input(
                    "cannot sync: HDF5 gives no descriptor for this file. That takes its default \
                     driver, and on Windows also Python",
                ));
            }
            host.hdf5.enlarge_overfull_cache(file)?;
            files.push((file.handle.id, Ok(())));
            Ok(files.len() - 1)
        };
        match appender.run(host, find_file) {
            Ok(file) => members.push((appender, file)),
            Err(error) => outcome = outcome.and(Err(error)),
        }
    }

    for (at, (_, stored)) in files.iter_mut().enumerate() {
        *stored = complete_by_moving(host, &mut in_file(&mut members, at), how);
    }
    store_all(host, &mut members, how, engine, &mut files, &mut outcome)?;
    for (at, (_, stored)) in files.into_iter().enumerate() {
        outcome = outcome.and(flush_file(host, &mut in_file(&mut members, at), stored, how));
    }
    outcome
}

fn in_file<'a>(members: &'a mut [Member<'_>], file: usize) -> Vec<&'a mut Appender> {
    members.iter_mut().filter(|member| member.1 == file).map(|member| &mut *member.0).collect()
}

/// Completes the partly filled chunks that must move,
/// with two calls of `fsync` for all of one file's `appenders`.
fn complete_by_moving(host: Host<'_>, appenders: &mut [&mut Appender], how: Flush) -> Result<()> {
    let mut moved = Vec::new();
    for appender in appenders.iter_mut().filter(|each| each.rows.has_partial_chunk()) {
        let dataset = host.dataset(appender.dataset.id);
        let bytes = appender.run(host, |each| {
            each.hold_metadata(*host.hdf5)?;
            each.rows.move_for_flush(&dataset, how.is_last)
        })?;
        moved.extend((bytes > 0).then_some((appender, dataset, bytes)));
    }
    if let Some((appender, dataset, _)) = moved.first_mut() {
        appender.run(host, |each| each.rows.commit_moved_chunks(dataset))?;
    }
    moved.into_iter().try_for_each(|(appender, dataset, bytes)| {
        appender.run(host, |each| each.rows.publish(&dataset, bytes))
    })
}

/// Encodes on all threads, and stores on the calling thread. Each entry of `files` records that
/// file's first failure. A caller's mistake, such as a dataset that it has resized, goes to `mistake`
/// instead, so that the file's other appenders are still flushed.
fn store_all(
    host: Host<'_>,
    members: &mut [Member<'_>],
    how: Flush,
    engine: Engine,
    files: &mut [(Hid, Result<()>)],
    mistake: &mut Result<()>,
) -> Result<()> {
    let bytes = members.iter().map(|(appender, _)| appender.rows.waiting_bytes()).sum();
    let threads = engine.threads_for(bytes).min(members.len()).max(1);
    let mut batches: Vec<Batch<'_, '_>> = Vec::new();
    batches.resize_with(if threads == 1 { 1 } else { 2 * threads }, Vec::new);
    let mut members = members.iter_mut();
    pool::pipeline(
        threads,
        &mut batches,
        &mut |batch| {
            let mut bytes = 0;
            while bytes < BATCH_BYTES
                && let Some(member) = members.next()
            {
                bytes += member.0.rows.waiting_bytes();
                batch.push((member, None));
            }
            Ok(!batch.is_empty())
        },
        &|batch| {
            for ((appender, _), encoded) in batch {
                *encoded = Some(appender.rows.encode_for_flush(how.is_last));
            }
            Ok(())
        },
        &mut |batch| {
            for ((appender, file), encoded) in batch.drain(..) {
                // After a failed store the disk is probably full, and further writes would fail too.
                if let (Some(encoded), outcome @ Ok(())) = (encoded, &mut files[*file].1) {
                    let dataset = host.dataset(appender.dataset.id);
                    let stored = appender.run(host, |appender| {
                        appender.hold_metadata(*host.hdf5)?;
                        appender.rows.store(&dataset, encoded?, true)
                    });
                    if !stored.as_ref().is_err_and(|error| error.kind() == ErrorKind::Input) {
                        *outcome = stored;
                    } else if mistake.is_ok() {
                        *mistake = stored;
                    }
                }
            }
            Ok(())
        },
    )
}

/// `stored` is the outcome of storing the rows of `appenders`, which are all in one file.
fn flush_file(
    host: Host<'_>,
    appenders: &mut [&mut Appender],
    stored: Result<()>,
    how: Flush,
) -> Result<()> {
    let has_moved_chunks = appenders.iter().any(|appender| appender.rows.has_moved_chunks);
    let flushed = appenders[0].run(host, |Appender { rows, dataset, .. }| {
        let dataset = &host.dataset(dataset.id);
        rows.has_moved_chunks = has_moved_chunks;
        if stored.is_err() {
            return rows.protect_moved_chunks(dataset);
        }
        // The chunks must be on the disk before the index that points to them.
        if how.sync || (has_moved_chunks && dataset.is_swmr()) {
            rows.file.sync(dataset)?;
        }
        rows.file.flush(dataset)?;
        if how.sync {
            rows.file.sync(dataset)?;
            rows.file.sync_folder_once(dataset)?;
        }
        // After a failed `fsync`, no flush may report rows as safe. A close without `sync` reports
        // no rows, and must succeed so that the appender can be freed.
        if how.sync || !how.is_last { rows.file.require_no_failed_sync() } else { Ok(()) }
    });
    if flushed.is_ok() {
        appenders.iter_mut().for_each(|appender| appender.rows.has_moved_chunks = false);
    }
    stored.and(flushed)
}
