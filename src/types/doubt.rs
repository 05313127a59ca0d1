//! Doubts: ranges of blocks in which a field is marked uncertain, and the reasons for them.
//!
//! A gap is recorded when a later value contradicts the last known one. A doubt is recorded on
//! indirect evidence that the input left something out, such as a write to the storage of an
//! account without code. `write::fold` raises doubts, and `docs/meaning.md` has the rules.

use std::fmt;

use alloy_primitives::Address;

use super::Field;

/// Why a [`Doubt`] was raised. The index stores the number of the variant, so the order is fixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The nonce rose, but the account sent no transaction and created no contract. It may have set
    /// or cleared an EIP-7702 delegation.
    NonceStep,
    /// A trace shows a write to the storage of an account that has no known code.
    StorageWithoutCode,
    /// The input shows a contract in use that the index has as deleted or never created.
    SeenAlive,
    /// The input shows other code, or none, where the index has a contract. So it missed a
    /// self-destruct.
    Remade,
    /// The input deletes a contract that EIP-6780 does not allow to be deleted.
    LateDeletion,
    /// The account collects fees on a chain whose traces omit them.
    FeeVault,
    /// The genesis creates the account by running a constructor, which blockseek does not do.
    Constructor,
    /// A header shows a reward or a withdrawal, or it is the DAO fork's, and the input omits that
    /// payment.
    UnseenPayment,
}

impl Cause {
    /// Each cause with its name in JSON and its explanation for people, in the order of the
    /// variants.
    pub const ALL: [(Self, &str, &str); 8] = [
        (
            Self::NonceStep,
            "nonce-step",
            "its nonce rose without a transaction of its own, so it may have an EIP-7702 delegation that the dump omits",
        ),
        (
            Self::StorageWithoutCode,
            "storage-without-code",
            "its storage was written, although it has no known code",
        ),
        (
            Self::SeenAlive,
            "seen-alive",
            "it acted as a contract, although the dump shows it deleted or never deployed",
        ),
        (Self::Remade, "remade", "it must have been destroyed, but the dump does not show that"),
        (
            Self::LateDeletion,
            "late-deletion",
            "the dump shows it destroyed, which EIP-6780 does not allow here",
        ),
        (Self::FeeVault, "fee-vault", "traces omit the fees that it is paid"),
        (
            Self::Constructor,
            "constructor",
            "the genesis creates it with a constructor, which was not run",
        ),
        (
            Self::UnseenPayment,
            "unseen-payment",
            "the dump omits a block reward, a withdrawal or the DAO fork's transfer",
        ),
    ];

    /// Whether slots that are not zero are exempt from a doubt about storage.
    ///
    /// With most causes, the index held no slot of the account when the doubt began. Any slot that
    /// is not zero must then have been shown since, and is certain.
    pub fn exempts_nonzero_slots(self) -> bool {
        self != Self::Remade
    }
}

/// A range of blocks in which a field is uncertain, because there is evidence that the input leaves
/// something out.
///
/// Unlike a [`Gap`](super::Gap), it needs no later value to contradict the known one, so it may
/// last up to the head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Doubt {
    /// The account.
    pub address: Address,
    /// The field. A doubt about storage applies to each slot until that slot is written again.
    pub field: Field,
    /// The block that raised the doubt.
    pub block: u64,
    /// The first block in doubt.
    pub since: u64,
    /// The block that showed the field again, which is the first one that is no longer in doubt. It
    /// is `None` while the doubt lasts.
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
