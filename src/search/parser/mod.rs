//! Parses query text into a [`Query`] or an [`Expr`], by recursive descent.
//!
//! `docs/search.md` gives the grammar. This file parses the structure, and `literal.rs` the
//! constants. The parser calls the same builder methods as a program would. It never reads the
//! index: a block that is given by a date, a hash or a name is resolved by the caller's function.
//! Queries can come from the network, so their length and depth are limited.

mod literal;

use std::str::FromStr;

use self::BlockRole::{End, Exact, Start};
use super::expr::{Attribute, Function};
use super::lexer::{Token, syntax, tokens};
use super::{Expr, Filter, Query, Value};
use crate::{Error, Result};

/// How a query uses a block that it names, for the callback of [`Query::parse_with`].
///
/// It decides which way a time between two blocks is rounded: to the later block for
/// [`Start`](Self::Start), and otherwise to the earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockRole {
    /// The block starts a range: it follows `>=` or `<`, or is the `A` of `A..B`.
    Start,
    /// The block ends a range: it follows `<=` or `>`, or is the `B` of `A..B`.
    End,
    /// The block follows `=`, or is one of a list.
    Exact,
}

/// Resolves a block's name to its number, or returns the cause of a syntax error.
type FindBlock<'a> = &'a dyn Fn(&str, BlockRole) -> Result<u64, String>;

/// The [`FindBlock`] for text in which blocks may only be numbers.
fn no_block(_: &str, _: BlockRole) -> Result<u64, String> {
    Err("expected a block's number".into())
}

impl FromStr for Query {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse_with(text, no_block)
    }
}

impl Query {
    /// The longest query text, in bytes.
    pub const MAX_LENGTH: usize = 64 << 10;
    /// The deepest nesting of parentheses around conditions.
    pub const MAX_DEPTH: usize = 32;

    /// Parses a query that may name blocks in other ways than by number.
    ///
    /// `created` and `changed` may be compared with a time, a hash, a word such as `latest`, or any
    /// text in quotes. `find_block` is called with each of those, and returns the block's number or
    /// the reason why there is none.
    ///
    /// # Errors
    /// [`Error::Syntax`] if the text does not parse, exceeds [`MAX_LENGTH`](Self::MAX_LENGTH) or
    /// [`MAX_DEPTH`](Self::MAX_DEPTH), or names a block that `find_block` refuses.
    pub fn parse_with(
        text: &str,
        find_block: impl Fn(&str, BlockRole) -> Result<u64, String>,
    ) -> Result<Self> {
        let mut parser = Parser::new(text, &find_block)?;
        let mut query = Self::new();
        if !parser.is_word("order") && !parser.is_word("limit") {
            query = parser.conditions(query, 0)?;
        }
        if parser.eat_word("order") {
            parser.expect_word("by")?;
            let expr = parser.expr()?;
            let descending = !parser.eat_word("asc") && parser.eat_word("desc");
            query.order = Some((expr, descending));
        }
        if parser.eat_word("limit") {
            query = query.limit(parser.whole_number()? as usize);
        }
        query.split_number = parser.split_number();
        parser.end("`and`, `order by`, `limit` or the end").map(|()| query)
    }
}

impl FromStr for Expr {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parser = Parser::new(text, &no_block)?;
        let expr = parser.expr()?;
        parser.end("the end of the expression").map(|()| expr)
    }
}

struct Parser<'a> {
    /// Each with its byte offset. The last is [`Token::End`].
    tokens: Vec<(usize, Token<'a>)>,
    /// The position of the next token.
    at: usize,
    find_block: FindBlock<'a>,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str, find_block: FindBlock<'a>) -> Result<Self> {
        if text.len() > Query::MAX_LENGTH {
            return Err(syntax(
                Query::MAX_LENGTH,
                format!("the query is over the limit of {} bytes", Query::MAX_LENGTH),
            ));
        }
        Ok(Self { tokens: tokens(text)?, at: 0, find_block })
    }

    fn peek(&self) -> &Token<'a> {
        &self.tokens[self.at].1
    }

    fn expected(&self, what: &str) -> Error {
        syntax(self.tokens[self.at].0, format!("expected {what}"))
    }

    /// Consumes the next token if `matches`, and returns `matches`. No caller matches
    /// [`Token::End`], so `at` stays in bounds.
    fn eat_if(&mut self, matches: bool) -> bool {
        self.at += usize::from(matches);
        matches
    }

    fn eat(&mut self, symbol: &str) -> bool {
        self.eat_if(matches!(self.peek(), Token::Symbol(found) if *found == symbol))
    }

    fn is_word(&self, word: &str) -> bool {
        matches!(self.peek(), Token::Word(found) if found.eq_ignore_ascii_case(word))
    }

    fn eat_word(&mut self, word: &str) -> bool {
        self.eat_if(self.is_word(word))
    }

    fn expect(&mut self, symbol: &str) -> Result<()> {
        if self.eat(symbol) { Ok(()) } else { Err(self.expected(&format!("`{symbol}`"))) }
    }

    fn expect_word(&mut self, word: &str) -> Result<()> {
        if self.eat_word(word) { Ok(()) } else { Err(self.expected(&format!("`{word}`"))) }
    }

    /// Requires the end of the text. `what` lists all that could have come next, for the error.
    fn end(&self, what: &str) -> Result<()> {
        if *self.peek() == Token::End { Ok(()) } else { Err(self.expected(what)) }
    }

    /// Parses items separated by commas, and the closing parenthesis after them.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        self.expect(")").map(|()| items)
    }

    /// Parses conditions joined by `and`, within `depth` parentheses, and adds them to `query`.
    fn conditions(&mut self, mut query: Query, depth: usize) -> Result<Query> {
        loop {
            query = self.condition(query, depth)?;
            if !self.eat_word("and") {
                return Ok(query);
            }
        }
    }

    fn condition(&mut self, query: Query, depth: usize) -> Result<Query> {
        if !self.eat("(") {
            return Ok(query.filter(self.comparison()?));
        }
        // A parenthesis opens either a tuple, as in `(a, b) in …`, or a group of conditions. The
        // token after the first expression decides which, so look ahead and then go back.
        let start = self.at;
        let is_tuple = self.expr().is_ok() && matches!(self.peek(), Token::Symbol("," | ")"));
        self.at = start;
        if is_tuple {
            return Ok(query.filter(self.tuple_in()?));
        }
        if depth == Query::MAX_DEPTH {
            return Err(syntax(
                self.tokens[start - 1].0,
                format!("the query is nested deeper than the limit of {depth}"),
            ));
        }
        let query = self.conditions(query, depth + 1)?;
        self.expect(")").map(|()| query)
    }

    /// Parses `(a, b) in ((1, 2), …)`, from just after the first parenthesis.
    fn tuple_in(&mut self) -> Result<Filter> {
        let exprs = self.list(Self::expr)?;
        self.expect_word("in")?;
        self.expect("(")?;
        let rows = self.list(|parser| {
            let separators = std::iter::once("(").chain(std::iter::repeat(","));
            let row = separators
                .zip(&exprs)
                .map(|(separator, expr)| {
                    parser.expect(separator).and_then(|()| parser.value(expr, Exact))
                })
                .collect::<Result<_>>()?;
            parser.expect(")").map(|()| row)
        })?;
        Filter::tuple_in(exprs, rows)
    }

    fn comparison(&mut self) -> Result<Filter> {
        let expr = self.expr()?;
        type Compare = fn(Expr, Value) -> Filter;
        let operators: [(&str, Compare, BlockRole); 6] = [
            ("=", Expr::equals, Exact),
            ("==", Expr::equals, Exact),
            ("<", Expr::below, Start),
            ("<=", Expr::at_most, End),
            (">", Expr::above, End),
            (">=", Expr::at_least, Start),
        ];
        if let Some((_, compare, role)) =
            operators.into_iter().find(|(symbol, ..)| self.eat(symbol))
        {
            return self.value(&expr, role).map(|value| compare(expr, value));
        }
        if self.eat_word("starts") {
            self.expect_word("with")?;
            let Token::Text(text) = self.peek().clone() else {
                return Err(self.expected("text in quotes"));
            };
            if is_numeric(&expr) {
                return Err(syntax(
                    self.tokens[self.at].0,
                    format!("{expr} is a number, not text"),
                ));
            }
            self.at += 1;
            // The only text outside labels is `code_hash`, which is in lower-case hex.
            return Ok(if expr.is_label() {
                expr.starts_with(&text)
            } else {
                expr.starts_with(&text.to_lowercase())
            });
        }
        if !self.eat_word("in") {
            return Err(self.expected("`=`, `<`, `<=`, `>`, `>=`, `in` or `starts with`"));
        }
        if self.eat("(") {
            return self
                .list(|parser| parser.value(&expr, Exact))
                .map(|values| expr.one_of(values));
        }
        // `changed in A..B` asks for any change in those blocks, not only for the latest one.
        if expr == Expr::changed() {
            let first = self.block(Start)?;
            self.go_to_end_of_range()?;
            return Ok(Filter::changed_in(first..=self.block(End)?));
        }
        let low = self.value(&expr, Start)?;
        self.go_to_end_of_range()?;
        self.value(&expr, End).map(|high| expr.between(low, high))
    }

    /// Moves from the start of a range to its end, which normally follows `..`. A month or a
    /// quarter that stands alone, such as `2024-Q1`, is both ends, so the parser steps back to read
    /// it again.
    fn go_to_end_of_range(&mut self) -> Result<()> {
        let is_period =
            matches!(self.tokens[self.at - 1].1, Token::Time(it) if it.len() == "2024-Q1".len());
        if is_period && *self.peek() != Token::Symbol("..") {
            self.at -= 1;
            return Ok(());
        }
        self.expect("..")
    }

    fn expr(&mut self) -> Result<Expr> {
        let functions = [("lower", Function::Lower), ("number", Function::Number)];
        let Some((_, function)) = functions.into_iter().find(|(name, _)| self.eat_word(name))
        else {
            return self.attribute().map(Expr::of);
        };
        self.expect("(")?;
        let attribute = self.attribute()?;
        self.expect(")").map(|()| Expr { attribute, function: Some(function) })
    }

    fn attribute(&mut self) -> Result<Attribute> {
        let fields = [
            Attribute::Balance,
            Attribute::Nonce,
            Attribute::CodeHash,
            Attribute::Created,
            Attribute::Changed,
        ];
        if let Some(field) = fields.into_iter().find(|field| self.eat_word(&field.to_string())) {
            return Ok(field);
        }
        if !self.eat_word("label") {
            return Err(self.expected(
                "balance, nonce, code_hash, created, changed or a path such as label.name",
            ));
        }
        let mut path = Vec::new();
        while self.eat(".") {
            path.push(match self.peek() {
                Token::Word(name) => (*name).to_owned(),
                Token::Text(name) => name.clone(),
                Token::Symbol("*") if path.is_empty() => {
                    self.at += 1;
                    return Ok(Attribute::AnyLabel);
                }
                _ => {
                    return Err(
                        self.expected("a name, in quotes if it has spaces or starts with a digit")
                    );
                }
            });
            self.at += 1;
        }
        Ok(Attribute::Label(path))
    }
}

/// Whether every value of `expr` is a number.
fn is_numeric(expr: &Expr) -> bool {
    expr.function == Some(Function::Number)
        || !expr.is_label() && expr.attribute != Attribute::CodeHash
}
