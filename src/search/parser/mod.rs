//! Query text to typed values. `docs/search.md` gives the grammar.

mod literal;

use std::str::FromStr;

use self::BlockRole::{End, Exact, Start};
use super::expr::{Function, Source};
use super::lexer::{Token, syntax, tokens};
use super::{Expr, Filter, Query, Value};
use crate::{Error, Result};

/// What a block that a query names is for. A time between two blocks means the later one as a
/// start, and otherwise the earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockRole {
    /// A range starts with it: `>=`, `<` and the first of `A..B`.
    Start,
    /// A range ends with it: `<=`, `>` and the second of `A..B`.
    End,
    /// `=`, or one of a list.
    Exact,
}

type FindBlock<'a> = &'a dyn Fn(&str, BlockRole) -> Result<u64, String>;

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

    /// Parses text in which `created` and `changed` may be compared with times, hashes, words
    /// such as `latest`, or anything in quotes. `find_block` gives the number for each, or the
    /// cause of a syntax error.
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
    tokens: Vec<(usize, Token<'a>)>,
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

    /// Moves on if `matches`, which the last token never does.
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

    fn end(&self, what: &str) -> Result<()> {
        if *self.peek() == Token::End { Ok(()) } else { Err(self.expected(what)) }
    }

    /// Items between commas, up to and including the closing parenthesis.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        self.expect(")").map(|()| items)
    }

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
        if expr == Expr::changed() {
            let first = self.block(Start)?;
            self.go_to_end_of_range()?;
            return Ok(Filter::changed_in(first..=self.block(End)?));
        }
        let low = self.value(&expr, Start)?;
        self.go_to_end_of_range()?;
        self.value(&expr, End).map(|high| expr.between(low, high))
    }

    /// A month or a quarter that stands alone is both ends of its range, so it is read again.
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
            return self.source().map(Expr::of);
        };
        self.expect("(")?;
        let source = self.source()?;
        self.expect(")").map(|()| Expr { source, function: Some(function) })
    }

    fn source(&mut self) -> Result<Source> {
        let fields =
            [Source::Balance, Source::Nonce, Source::CodeHash, Source::Created, Source::Changed];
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
                    return Ok(Source::AnyLabel);
                }
                _ => {
                    return Err(
                        self.expected("a name, in quotes if it has spaces or starts with a digit")
                    );
                }
            });
            self.at += 1;
        }
        Ok(Source::Label(path))
    }
}

fn is_numeric(expr: &Expr) -> bool {
    expr.function == Some(Function::Number) || !expr.is_label() && expr.source != Source::CodeHash
}
