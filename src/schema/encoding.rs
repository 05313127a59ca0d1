//! The numbers, words and varints that all records are made of.
//!
//! `Encoder` appends them to a buffer, and `Decoder` reads them back. These run for every value
//! that is read or written, so several are tuned to avoid calls and branches. A decoder never
//! trusts a stored length: bytes that are too short or make no sense give `Error::Corrupt`.

use alloy_primitives::{Address, B256, KECCAK256_EMPTY, U256};
use byteorder::{BigEndian, ByteOrder};

use crate::{Error, Result};

/// The value of any field or slot, as 32 big-endian bytes. Code is represented by its hash, and
/// empty code by zero, so every field of an absent account is zero.
pub(crate) type Word = B256;

/// The length byte of a value that is not known.
const UNKNOWN: u8 = 0xFF;

pub(crate) fn word_of_u64(number: u64) -> Word {
    let mut word = Word::ZERO;
    BigEndian::write_u64(&mut word[24..], number);
    word
}

pub(crate) fn word_of_code_hash(hash: B256) -> Word {
    if hash == KECCAK256_EMPTY { Word::ZERO } else { hash }
}

pub(crate) fn u64_of(word: &Word) -> u64 {
    BigEndian::read_u64(&word[24..])
}

pub(crate) fn u256_of(word: &Word) -> U256 {
    U256::from_be_bytes(word.0)
}

pub(crate) fn code_hash_of(word: &Word) -> B256 {
    if word.is_zero() { KECCAK256_EMPTY } else { *word }
}

/// The length of the common prefix of `a` and `b`.
#[inline]
pub(crate) fn shared_len(a: &[u8], b: &[u8]) -> usize {
    let mut shared = 0;
    // Compare eight bytes at a time. Read as little-endian, the first byte that differs is the
    // lowest.
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        match u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b) {
            0 => shared += 8,
            differing => return shared + differing.trailing_zeros() as usize / 8,
        }
    }
    shared + a[shared..].iter().zip(&b[shared..]).take_while(|(a, b)| a == b).count()
}

/// Appends values to a buffer. Fixed-size numbers are big-endian, so that keys sort by them.
pub(crate) trait Encoder {
    fn put_u32(&mut self, number: u32);
    fn put_u64(&mut self, number: u64);
    /// A length byte, then the word without its leading zeros.
    fn put_word(&mut self, word: &Word);
    /// A word, or the single byte `UNKNOWN` for `None`.
    fn put_maybe_word(&mut self, word: Option<&Word>);
    /// Seven bits in each byte, lowest first. The top bit is set in all bytes but the last.
    fn put_varint(&mut self, number: u64);
    /// A varint of the index plus one, or zero for `None`.
    #[inline]
    fn put_maybe_index(&mut self, index: Option<u32>) {
        self.put_varint(index.map_or(0, |index| u64::from(index) + 1));
    }
}

impl Encoder for Vec<u8> {
    #[inline]
    fn put_u32(&mut self, number: u32) {
        self.extend_from_slice(&number.to_be_bytes());
    }

    #[inline]
    fn put_u64(&mut self, number: u64) {
        self.extend_from_slice(&number.to_be_bytes());
    }

    #[inline]
    fn put_word(&mut self, word: &Word) {
        let (high, low) = (BigEndian::read_u128(&word[..16]), BigEndian::read_u128(&word[16..]));
        // `first` is the half in which the significant bytes begin, and `rest_len` bytes follow it.
        let (first, rest_len) = if high == 0 { (low, 0) } else { (high, 16) };
        let zeros = first.leading_zeros() as usize / 8;
        self.push((16 + rest_len - zeros) as u8);
        // Copying a fixed 16 bytes and truncating is faster than calling `memcpy` for fewer.
        self.extend_from_slice(&first.wrapping_shl(8 * zeros as u32).to_be_bytes());
        self.truncate(self.len() - zeros);
        if high != 0 {
            self.extend_from_slice(&word[16..]);
        }
    }

    #[inline]
    fn put_maybe_word(&mut self, word: Option<&Word>) {
        match word {
            Some(word) => self.put_word(word),
            None => self.push(UNKNOWN),
        }
    }

    #[inline]
    fn put_varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }
}

/// Reads values off the front of stored bytes, which may be damaged. The field is what remains.
#[derive(Clone, Copy)]
pub(crate) struct Decoder<'a>(pub &'a [u8]);

/// The error for stored bytes that cannot be decoded.
#[cold]
pub(crate) fn malformed() -> Error {
    Error::corrupt("a record is malformed")
}

impl<'a> Decoder<'a> {
    #[inline]
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or_else(malformed)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk().ok_or_else(malformed)?;
        self.0 = rest;
        Ok(*array)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    #[inline]
    pub fn address(&mut self) -> Result<Address> {
        self.array().map(Address::new)
    }

    #[inline]
    pub fn hash(&mut self) -> Result<B256> {
        self.array().map(B256::new)
    }

    #[inline]
    pub fn word(&mut self) -> Result<Word> {
        let len = self.u8()?.into();
        self.word_of_len(len)
    }

    /// Reads the `len` significant bytes of a word whose length byte has been read already.
    #[inline]
    pub fn word_of_len(&mut self, len: usize) -> Result<Word> {
        // Each half is built from two 8-byte reads, one from either end, which may overlap. Copying
        // the bytes into a zeroed word would cost a call to `memcpy`, and then a wait for its
        // stores.
        let bytes = self.bytes(len)?;
        let half = |bytes: &[u8]| match bytes.first_chunk().zip(bytes.last_chunk()) {
            Some((first, last)) => {
                let [first, last] = [first, last].map(|end| u128::from(u64::from_be_bytes(*end)));
                first << (8 * (bytes.len() - 8)) | last
            }
            None => bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)).into(),
        };
        let (high, low) = match bytes.split_last_chunk() {
            Some((high, low)) if high.len() <= 16 => (half(high), u128::from_be_bytes(*low)),
            Some(_) => return Err(malformed()),
            None => (0, half(bytes)),
        };
        let mut word = Word::ZERO;
        BigEndian::write_u128(&mut word[..16], high);
        BigEndian::write_u128(&mut word[16..], low);
        Ok(word)
    }

    #[inline]
    pub fn maybe_word(&mut self) -> Result<Option<Word>> {
        match self.0 {
            [UNKNOWN, rest @ ..] => {
                self.0 = rest;
                Ok(None)
            }
            _ => self.word().map(Some),
        }
    }

    /// Skips a word, known or unknown, and returns its bytes undecoded, with the length byte.
    #[inline(always)]
    pub fn encoded_word(&mut self) -> Result<&'a [u8]> {
        let len = self.0.first().filter(|len| **len != UNKNOWN).map_or(0, |len| usize::from(*len));
        self.bytes(1 + len)
    }

    #[inline]
    pub fn maybe_index(&mut self) -> Result<Option<u32>> {
        Ok(self.varint()?.checked_sub(1).map(|index| index as u32))
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Result<u64> {
        // Most varints have one byte or two, and a branch on which would often be mispredicted. So
        // both cases share this path: `more` is 1 if the second byte belongs to the number.
        if let [low, high, ..] = *self.0
            && low & high < 0x80
        {
            let more = low >> 7;
            self.0 = &self.0[1 + usize::from(more)..];
            return Ok(u64::from(low & 0x7F) | u64::from(high * more) << 7);
        }
        let mut copy = *self;
        copy.long_varint().inspect(|_| *self = copy)
    }

    #[inline(never)]
    fn long_varint(&mut self) -> Result<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(malformed())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_of_any_length_is_stored_as_its_significant_bytes() {
        for len in 0..=32 {
            let significant: Vec<u8> = (1..=len).collect();
            let (word, mut out) = (Word::left_padding_from(&significant), Vec::new());
            out.put_word(&word);
            assert_eq!(out, [&[len], &significant[..]].concat());
            assert_eq!(Decoder(&out).word().unwrap(), word);
        }
        assert!(Decoder(&[33; 40]).word().is_err());
    }
}
