//! Many short names in one buffer.

use smallvec::SmallVec;

/// A stock token's names fit inline, so a guard reads them without following a pointer.
#[derive(Debug, Default)]
pub(crate) struct Packed(SmallVec<[u8; 256]>);

/// One name in a [`Packed`]. It is half the size of a `Range<usize>`.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    pub(crate) fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}

impl Packed {
    /// Adds a name. Past 4 GiB, which no token reaches, names read as empty.
    pub(crate) fn push(&mut self, name: &str) -> Span {
        let start = self.0.len();
        self.0.extend_from_slice(name.as_bytes());
        match (start.try_into(), self.0.len().try_into()) {
            (Ok(start), Ok(end)) => Span { start, end },
            _ => Span::default(),
        }
    }

    pub(crate) fn bytes(&self, span: Span) -> &[u8] {
        &self.0[span.start as usize..span.end as usize]
    }

    pub(crate) fn get(&self, span: Span) -> &str {
        // Each span covers one whole `str`.
        str::from_utf8(self.bytes(span)).unwrap_or_default()
    }

    pub(crate) fn heap_size(&self) -> usize {
        usize::from(self.0.spilled()) * self.0.capacity()
    }
}
