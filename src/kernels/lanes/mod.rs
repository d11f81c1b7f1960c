//! What both formats need to decode a stream in each lane.

mod cursors;
mod group;
mod output;
mod pairs;
mod pipeline;
mod tile;

pub(super) use cursors::Cursors;
pub(crate) use group::{Group, MAX_GROUP};
pub(super) use pairs::MAX_PAIR_K;
#[cfg(test)]
pub(crate) use pipeline::BATCHES_IN_PAIRS;
pub(super) use pipeline::{LaneFormat, LaneGroup, decode_groups};
pub(super) use tile::{TILE_ROWS, Tile, prefetch_output, store};
