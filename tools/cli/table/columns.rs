//! The columns that several listings share, such as a block with its time, or an account's fields.
//! Defining them once keeps their names and formats the same in every command.

use alloy_primitives::KECCAK256_EMPTY;
use blockseek::archive::Archive;
use blockseek::frontend::{self, ACCOUNT_CELLS, TransactionRef, ether};
use blockseek::storage::{Location, Variable};
use blockseek::{Account, Address, B256, Field, SlotValue};
use serde::Serialize;

use super::{Audience, Cell, Style, Table};

fn time(seconds: Option<u64>) -> Cell {
    Cell::or_blank(seconds.map(frontend::time))
}

fn code(hash: B256) -> String {
    if hash == KECCAK256_EMPTY { "none".into() } else { hash.to_string()[..8].into() }
}

impl<'a, T: Serialize> Table<'a, T> {
    /// A block's number, and its time where that is known.
    pub fn block(self, archive: Archive<'a>, block: impl Fn(&T) -> u64 + Copy + 'a) -> Self {
        self.column("block", Style::Right, move |row| Cell::of(block(row))).time(archive, block)
    }

    pub fn time(self, archive: Archive<'a>, block: impl Fn(&T) -> u64 + 'a) -> Self {
        let read = move |row: &T| match archive.timestamp(block(row)) {
            // A gap may lie in a block that was pruned.
            Err(blockseek::Error::BelowOldest { .. }) => Ok(Cell::Blank),
            seconds => Ok(time(seconds?)),
        };
        self.with(Audience::All, "time", Style::Left, Box::new(read))
    }

    pub fn address(self, address: impl Fn(&T) -> Address + 'a) -> Self {
        self.column("address", Style::Left, move |row| {
            Cell::of(format_args!("{:#x}", address(row)))
        })
    }

    /// The transaction that made a change, and its hash.
    pub fn made_by(self, of: impl Fn(&T) -> TransactionRef + Copy + 'a) -> Self {
        self.made_by_for_people(of)
            .for_csv("transaction", move |row| Cell::or_blank(of(row).index))
            .for_csv("transaction_hash", move |row| Cell::or_blank(of(row).hash))
    }

    pub fn made_by_for_people(self, of: impl Fn(&T) -> TransactionRef + Copy + 'a) -> Self {
        self.for_people("tx", Style::Right, move |row| Cell::or_blank(of(row).label())).for_people(
            "transaction hash",
            Style::Left,
            move |row| Cell::or_blank(of(row).hash),
        )
    }

    /// Every field in full, under names that begin with `prefix`.
    pub fn account_in_csv(self, prefix: &str, of: impl Fn(&T) -> Account + Copy + 'a) -> Self {
        ACCOUNT_CELLS.into_iter().fold(self, |table, (name, read)| {
            table.for_csv(&format!("{prefix}{name}"), move |row| Cell::or_blank(read(&of(row))))
        })
    }

    pub fn account(self, of: impl Fn(&T) -> Account + Copy + 'a) -> Self {
        let cell =
            move |row: &T, field, value| Cell::value(value, of(row).uncertain.contains(field));
        self.for_people("balance (wei)", Style::Optional, move |row| {
            cell(row, Field::Balance, of(row).balance.map(|wei| wei.to_string()))
        })
        .for_people("balance (ether)", Style::Decimal, move |row| {
            cell(row, Field::Balance, of(row).balance.map(ether))
        })
        .for_people("nonce", Style::Right, move |row| {
            cell(row, Field::Nonce, of(row).nonce.map(|nonce| nonce.to_string()))
        })
        .for_people("code", Style::Left, move |row| {
            cell(row, Field::Code, of(row).code_hash.map(code))
        })
        .account_in_csv("", of)
    }

    pub fn slot_in_csv(self, prefix: &str, of: impl Fn(&T) -> SlotValue + Copy + 'a) -> Self {
        self.for_csv(&format!("{prefix}value"), move |row| Cell::or_blank(of(row).value))
            .for_csv(&format!("{prefix}uncertain"), move |row| {
                Cell::or_blank(of(row).uncertain.then_some("value"))
            })
    }

    pub fn variable(self, location: &Location, of: impl Fn(&T) -> &Variable + Copy + 'a) -> Self {
        let decoded = move |row: &T| match of(row) {
            variable if variable.is_past_end => Cell::Blank,
            variable => Cell::value(variable.decoded.as_ref(), variable.slot.uncertain),
        };
        let style = match location.type_name() {
            Some("string" | "bytes") => Style::Untrusted,
            Some(name) if name.contains("int") => Style::Right,
            _ => Style::Left,
        };
        let table = self.for_people("value", style, decoded);
        let table =
            if location.type_name().is_some() { table.for_csv("decoded", decoded) } else { table };
        table.slot_in_csv("", move |row| of(row).slot)
    }
}
