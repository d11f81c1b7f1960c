//! Scalar code for the mathematics of both formats. The kernels do the same in vectors.

pub(crate) mod ans;
pub(crate) mod framing;
pub(crate) mod integer;
pub(crate) mod lpc;
pub(crate) mod model;
pub(crate) mod prefilter;
pub(crate) mod rice;
pub(crate) mod rounding;
pub(crate) mod split;
