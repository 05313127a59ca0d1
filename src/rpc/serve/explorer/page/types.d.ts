// What the server's `explorer_` methods give. Amounts are decimal text, in base units.

type Child = Node | string | number | null | undefined | false | Child[];
type Query = Record<string, string | number | null | undefined>;
type Label = [key: string, text: string][] | null;
type Op = "C" | "U" | "D";
type Unit = { decimals: number | null; symbol: string | null };
type Listing<Row> = { rows: Row[]; previous: number | null; next: number | null };

type Account = {
  exists: boolean | null;
  balance: string | null;
  nonce: string | null;
  code_hash: string | null;
  has_code: boolean | null;
  uncertain: string[];
};

/** `none` is a token that gives no balance, as before it was made. */
type State = "known" | "uncertain" | "unknown" | "none";
/** A token's reading has the unit of its own block. */
type Reading = { value: string | null; state: State; unit?: Unit };
type Write = (value: string, unit?: Unit) => Child;
type Point = Reading & { block: number; time: number | null };

type Shift<Value> = { op: Op | null; before: Value; after: Value };
type Dated = { block: number; time: number | null; transaction: number | null };
type Named = { address: string; name: string | null };

type Trouble = { address: string; field: string; since: number; block: number };
type Gap = Trouble & { slot: string | null; known: string; found: string };
type Doubt = Trouble & { until: number | null; cause: string };

type Status = {
  first_block: number | null;
  head: number | null;
  base_block: number | null;
  pruned: boolean;
  tracked: string[];
  accounts: number;
  changes: number;
  storage_changes: number;
  gaps: number;
  doubts: number;
};

type Answers = {
  search: "address" | "block" | "find";
  start: {
    status: Status;
    chain_id: string | null;
    first_time: number | null;
    head_time: number | null;
    only: Listing<Named> | null;
    gaps: Listing<Gap>;
    doubts: Listing<Doubt>;
  };
  address: {
    address: string;
    label: Label;
    block: number;
    account: Account;
    notes: string[];
  };
  chart: {
    points: Point[];
    unit: Unit;
    start_time: number | null;
    is_sampled: boolean;
    wider: [from: number, to: number] | null;
  };
  changes: Listing<Dated & Shift<Account>>;
  shifts: Listing<Dated & Shift<Reading>> & { unit: Unit; unknown: string | null };
  block: {
    block: number;
    time: number | null;
    hash: string | null;
    previous: number | null;
    next: number | null;
    notes: string[];
  };
  blockAccounts: Listing<Named & Shift<Account>>;
  blockSlots: Listing<Named & Shift<Reading> & { slot: string }>;
  find: Listing<Named & { account: Account }> & { notes: string[] };
};
