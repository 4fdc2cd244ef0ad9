//! The crate as an archive for a C linker.

use ippmd as _;
