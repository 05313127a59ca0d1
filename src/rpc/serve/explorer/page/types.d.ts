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
type Dated = {
  block: number;
  time: number | null;
  transaction: number | null;
  transaction_hash: string | null;
};
type SlotChange = { slot: string; slot_name: string | null; before: Reading; after: Reading };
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
  search: "address" | "block" | "find" | "label";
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
    token: Named | null;
    slot_name: string | null;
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
  shifts: Listing<Dated & Shift<Reading>> & {
    unit: Unit;
    unknown: string | null;
    why_raw?: string | null;
  };
  contract: null | {
    /** In hex without `0x`, and empty if there is none or it is unknown. */
    code: string;
    implementations: (Named & { kind: string; is_uncertain: boolean } & (
        | Dated
        | { block: null }
      ))[];
    slots: Listing<Dated & SlotChange> & { searched_from: number | null };
  };
  block: {
    block: number;
    header: {
      hash: string | null;
      state_root: string | null;
      time: number | null;
      miner: Named | null;
      gas_used: string | null;
      gas_limit: string | null;
      base_fee: string | null;
      size: number | null;
      transactions: number | null;
    };
    totals: { accounts: number; created: number; deleted: number; slots: number; is_cut: boolean };
    groups: Listing<Dated & { accounts: number; slots: number; names: string[] }>;
    previous: number | null;
    next: number | null;
    notes: string[];
  };
  group: Listing<Named & (Shift<Account> | SlotChange)>;
  labels: Listing<Named & { account: Account; label: Label }> & {
    count: number;
    has_labels: boolean;
  };
  find: Listing<Named & { account: Account }> & { notes: string[] };
};
