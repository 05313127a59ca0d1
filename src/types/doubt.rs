//! Stretches in which a value is uncertain though no later one contradicts it.

use std::fmt;

use alloy_primitives::Address;

use super::Field;

/// Why a [`Doubt`] was raised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    NonceStep,
    StorageWithoutCode,
    SeenAlive,
    Remade,
    LateDeletion,
    FeeVault,
    Constructor,
    UnseenPayment,
}

impl Cause {
    /// Each with its name and its explanation, in the order of their stored numbers.
    pub const ALL: [(Self, &str, &str); 8] = [
        (Self::NonceStep, "nonce-step", "its nonce rose as for a delegation that is not shown"),
        (Self::StorageWithoutCode, "storage-without-code", "it wrote storage without code"),
        (Self::SeenAlive, "seen-alive", "it was seen alive while taken to be no contract"),
        (Self::Remade, "remade", "it was destroyed without the dump showing it"),
        (Self::LateDeletion, "late-deletion", "it is shown destroyed where EIP-6780 forbids that"),
        (Self::FeeVault, "fee-vault", "traces omit the fees that it is paid"),
        (Self::Constructor, "constructor", "the genesis makes it with a constructor"),
        (
            Self::UnseenPayment,
            "unseen-payment",
            "the dump omits a block reward, a withdrawal or the DAO fork's transfer",
        ),
    ];

    /// Whether the index held no slot of the account when the doubt began, so that any slot
    /// that is not zero has been shown since.
    pub fn spares_live_slots(self) -> bool {
        self != Self::Remade
    }
}

/// A stretch of blocks in which a field is uncertain, because the input betrays that it leaves
/// something out. Unlike a [`Gap`](super::Gap), it may last up to the head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Doubt {
    /// The account.
    pub address: Address,
    /// The field. For storage, it is each slot until that is written again.
    pub field: Field,
    /// The block that raised the doubt.
    pub block: u64,
    /// The first block in doubt.
    pub since: u64,
    /// The block that showed the field again, and is no longer in doubt.
    pub until: Option<u64>,
    pub(crate) cause: Cause,
}

impl Doubt {
    /// A short name for the reason, such as `nonce-step`.
    pub fn cause(&self) -> &'static str {
        Cause::ALL[self.cause as usize].1
    }

    /// Whether the state just before `block` is in doubt.
    pub(crate) fn covers_before(&self, block: u64) -> bool {
        self.since < block && self.until.is_none_or(|until| block <= until)
    }
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { field, address, block, cause, .. } = self;
        let why = Cause::ALL[*cause as usize].2;
        write!(f, "the {field} of {address:#x}: {why}, at block {block}")
    }
}
