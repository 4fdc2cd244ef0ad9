//! The bytes of a capture: from a file, a pipe or standard input, and decompressed if need be.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use flate2::bufread::MultiGzDecoder;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use parking_lot::Mutex;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
use tokio_util::sync::CancellationToken;

use super::Error;

/// How soon the reader of a silent pipe notices that it is told to stop.
const STOP_POLL_MILLIS: u16 = 100;

/// A file, a pipe or standard input. Once `stop` is cancelled it ends. While it is silent, a read waits
/// a little and gives `WouldBlock`.
pub(super) struct Source {
    file: std::fs::File,
    stop: CancellationToken,
}

/// A source's contents. The parser keeps no cause of a failed read, so a fault ends the input, and is
/// left in the [`Progress`].
pub(super) struct Input {
    contents: Box<dyn Read + Send>,
    progress: Arc<Mutex<Progress>>,
}

#[derive(Default)]
pub(super) struct Progress {
    pub compression: Option<&'static str>,
    /// Bytes that the source has given.
    pub consumed: u64,
    pub is_cut_off: bool,
    pub fault: Option<Error>,
    /// A read that finds the source silent is to fail, and whether the latest did. It can be tried again.
    pub reports_silence: bool,
    pub is_silent: bool,
    is_exhausted: bool,
}

struct Counted<R> {
    source: R,
    progress: Arc<Mutex<Progress>>,
}

/// Any number of LZ4 frames.
struct Lz4<R: BufRead>(lz4_flex::frame::FrameDecoder<R>);

/// Any number of Zstandard frames (RFC 8878).
struct Zstd<R> {
    source: R,
    frame: Box<FrameDecoder>,
}

/// `-` stands for standard input.
pub(crate) fn is_standard_input(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// What a message calls the capture.
pub(crate) fn name(path: &Path) -> String {
    if is_standard_input(path) { "standard input".into() } else { path.display().to_string() }
}

fn is_silence(cause: &io::Error) -> bool {
    cause.kind() == io::ErrorKind::WouldBlock
}

impl Source {
    pub fn open(path: &Path, stop: &CancellationToken) -> io::Result<Self> {
        let file = if is_standard_input(path) {
            io::stdin().as_fd().try_clone_to_owned()?.into()
        } else {
            std::fs::File::open(path)?
        };
        Ok(Self { file, stop: stop.clone() })
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.stop.is_cancelled() {
            return Ok(0);
        }
        match poll(&mut [PollFd::new(self.file.as_fd(), PollFlags::POLLIN)], STOP_POLL_MILLIS) {
            Ok(0) | Err(Errno::EINTR) => Err(io::ErrorKind::WouldBlock.into()),
            Ok(_) => self.file.read(buffer),
            Err(cause) => Err(cause.into()),
        }
    }
}

impl Input {
    pub fn new(mut source: impl Read + Send + 'static) -> io::Result<Self> {
        let mut magic = Vec::new();
        while let Err(cause) = source.by_ref().take(4 - magic.len() as u64).read_to_end(&mut magic) {
            if !is_silence(&cause) {
                return Err(cause);
            }
        }
        let progress = Arc::<Mutex<Progress>>::default();
        let source = Counted { source: Cursor::new(magic.clone()).chain(source), progress: progress.clone() };
        let source = BufReader::with_capacity(1 << 16, source);
        let (compression, contents): (_, Box<dyn Read + Send>) = match magic[..] {
            [0x1f, 0x8b, ..] => (Some("gzip"), Box::new(MultiGzDecoder::new(source))),
            [0x04, 0x22, 0x4d, 0x18] => {
                (Some("LZ4"), Box::new(Lz4(lz4_flex::frame::FrameDecoder::new(source))))
            }
            // The second is a skippable frame, which parallel compressors start with.
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                (Some("Zstandard"), Box::new(Zstd { source, frame: Box::default() }))
            }
            _ => (None, Box::new(source)),
        };
        progress.lock().compression = compression;
        Ok(Self { contents, progress })
    }

    pub fn progress(&self) -> Arc<Mutex<Progress>> {
        self.progress.clone()
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let cause = match self.contents.read(buffer) {
            Err(cause) if !is_silence(&cause) => cause,
            count => return count,
        };
        self.contents = Box::new(io::empty());
        let mut progress = self.progress.lock();
        match progress.compression.filter(|_| cause.raw_os_error().is_none()) {
            Some(_) if progress.is_exhausted => progress.is_cut_off = true,
            Some(format) => progress.fault = Some(Error::Compression { format, cause }),
            None => progress.fault = Some(Error::Io(cause)),
        }
        Ok(0)
    }
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = loop {
            match self.source.read(buffer) {
                Err(cause) if is_silence(&cause) => {
                    let mut progress = self.progress.lock();
                    if progress.reports_silence {
                        progress.is_silent = true;
                        return Err(cause);
                    }
                }
                count => break count?,
            }
        };
        let mut progress = self.progress.lock();
        progress.consumed += count as u64;
        progress.is_exhausted = count == 0;
        Ok(count)
    }
}

impl<R: BufRead> Read for Lz4<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.0.read(buffer)?;
            if count > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(count);
            }
        }
    }
}

impl<R: BufRead> Zstd<R> {
    fn begin_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.source) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length, ..
            })) => io::copy(&mut self.source.by_ref().take(length.into()), &mut io::sink()).map(drop),
            outcome => outcome.map_err(io::Error::other),
        }
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let block = BlockDecodingStrategy::UptoBlocks(1);
                self.frame.decode_blocks(&mut self.source, block).map_err(io::Error::other)?;
                continue;
            }
            let stated = self.frame.get_checksum_from_data();
            if stated.is_some() && stated != self.frame.get_calculated_checksum() {
                return Err(io::Error::other("the checksum is wrong"));
            }
            if self.source.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.begin_frame()?;
        }
        self.frame.read(buffer)
    }
}
