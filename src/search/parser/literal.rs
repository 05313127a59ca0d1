//! Parses the constants in query text: values, whole numbers and blocks.
//!
//! What a constant may be depends on the expression that it is compared with. For example,
//! `code_hash` takes a hash, and `created` takes a block.

use alloy_primitives::{B256, U64};

use super::{BlockRole, Parser, is_numeric};
use crate::Result;
use crate::search::expr::Attribute;
use crate::search::lexer::{Token, syntax};
use crate::search::{Expr, Value, value};

impl Parser<'_> {
    pub(super) fn whole_number(&mut self) -> Result<u64> {
        let number = match self.peek() {
            Token::Number(text) => text.replace(',', "_").parse::<U64>().ok(),
            _ => None,
        };
        let number = number.ok_or_else(|| self.expected("a whole number"))?;
        self.at += 1;
        Ok(number.to())
    }

    /// Parses a block's number, or a name that `find_block` resolves.
    pub(super) fn block(&mut self, role: BlockRole) -> Result<u64> {
        self.named_block(role)?.map_or_else(|| self.whole_number(), Ok)
    }

    /// Parses a block that is given by a time, a hash, a word or quoted text. If the next token is
    /// none of those, it consumes nothing and returns `None`.
    fn named_block(&mut self, role: BlockRole) -> Result<Option<u64>> {
        let is_hash = |text: &str| text.parse::<B256>().is_ok() && text.parse::<U64>().is_err();
        let (offset, token) = &self.tokens[self.at];
        let name = match token {
            Token::Time(name) | Token::Word(name) => *name,
            Token::Number(name) if is_hash(name) && name.contains(char::is_alphabetic) => name,
            Token::Text(name) => name,
            _ => return Ok(None),
        };
        let block = (self.find_block)(name, role).map_err(|cause| syntax(*offset, cause))?;
        self.at += 1;
        Ok(Some(block))
    }

    /// Finds two values of a list that were probably meant as one number, such as `1,000`: the
    /// second follows the comma without a space, and has three characters and a leading zero.
    pub(super) fn split_number(&self) -> Option<String> {
        self.tokens.windows(3).find_map(|tokens| match tokens {
            [
                (_, Token::Number(high)),
                (comma, Token::Symbol(",")),
                (offset, Token::Number(low)),
            ] if *offset == comma + 1 && matches!(low.as_bytes(), [b'0', b'0'..=b'9', _]) => {
                Some(format!("{high},{low}"))
            }
            _ => None,
        })
    }

    /// Parses a value to compare `expr` with. If the type of `expr` is known, a value of another
    /// type is a syntax error, because the comparison could never match.
    pub(super) fn value(&mut self, expr: &Expr, role: BlockRole) -> Result<Value> {
        if matches!(expr.attribute, Attribute::Created | Attribute::Changed)
            && let Some(block) = self.named_block(role)?
        {
            return Ok(block.into());
        }
        let (offset, token) = self.tokens[self.at].clone();
        if expr.attribute == Attribute::CodeHash && !is_numeric(expr) {
            let hash = match &token {
                Token::Number(text) | Token::Word(text) => text.parse::<B256>().ok(),
                Token::Text(text) => text.parse().ok(),
                _ => None,
            };
            let hash = hash.ok_or_else(|| self.expected("a hash of 32 bytes in hex"))?;
            self.at += 1;
            return Ok(hash.into());
        }
        let value = match token {
            Token::Number(text) => {
                self.at += 1;
                // Each unit comes with the power of ten that converts it to wei.
                let units = [("wei", 0), ("gwei", 9), ("ether", 18), ("eth", 18)];
                let scale = units
                    .into_iter()
                    .find(|(unit, _)| self.eat_word(unit))
                    .map_or(0, |(_, scale)| scale);
                let mut bytes = Vec::new();
                value::put_number(&mut bytes, &text.replace(['_', ','], ""), scale)
                    .ok_or_else(|| syntax(offset, "this number is malformed or too large"))?;
                return Ok(Value(bytes));
            }
            _ if is_numeric(expr) => {
                return Err(self.expected(&format!("a number, because {expr} is numeric")));
            }
            Token::Text(text) => text.as_str().into(),
            _ if self.is_word("null") => Value::null(),
            _ if self.is_word("true") || self.is_word("false") => self.is_word("true").into(),
            _ => return Err(self.expected("a number, text in quotes, true, false or null")),
        };
        self.at += 1;
        Ok(value)
    }
}
