//! The revm inspector that requests from [`CallState`] the values that each instruction depends on.
//!
//! The request must come before the instruction runs. revm holds placeholders for the account
//! fields that have not been looked up (see `state.rs`), and it would act on them: a CALL with a
//! value, for example, would fail at once for lack of funds. A dependency that is missing here
//! therefore gives a wrong outcome, and a needless one makes a call fail on a partial index.
//!
//! The inspector also enforces the call's limits, and halts the EVM once the attempt must stop.

use alloy_primitives::{Address, KECCAK256_EMPTY, U256};
use revm::bytecode::opcode;
use revm::context::{BlockEnv, CfgEnv, TxEnv};
use revm::interpreter::interpreter_types::{InputsTr, Jumps};
use revm::interpreter::{
    CallInputs, CallOutcome, CreateInputs, CreateOutcome, InstructionResult, Interpreter,
};
use revm::primitives::hardfork::SpecId;
use revm::{Context, Inspector};

use super::family::{Family, difference};
use super::state::CallState;
use crate::Field;

/// The limits are checked once in this many instructions, and after each call frame. Checking more
/// often would cost more reads of the clock, and less often would let a call overrun further.
const STEPS_BETWEEN_CHECKS: u32 = 128;
/// The longest init code that is copied to predict a CREATE2 address. It is more than any fork that
/// limits init code allows.
const MAX_INIT_CODE: usize = 256 << 10;

/// revm's context, with [`CallState`] as its database.
pub(super) type CallContext<'a> = Context<BlockEnv, TxEnv, CfgEnv, CallState<'a>>;

#[derive(Default)]
pub(super) struct DependencyInspector {
    /// The number of instructions executed so far. It wraps around.
    steps: u32,
}

impl CallState<'_> {
    /// Looks up what a call that transfers `value` depends on. The payer must be able to afford it,
    /// and paying an absent account costs more gas. Before EIP-161, any call to an absent account
    /// cost more, even without a value.
    fn need_for_payment(&mut self, payer: Address, payee: Address, value: U256) {
        if !value.is_zero() {
            self.need(payer, Field::Balance);
        }
        if !value.is_zero() || !self.rules.has(SpecId::SPURIOUS_DRAGON) {
            self.need_existence(payee);
        }
    }
}

/// The address that the CREATE2 about to run would deploy to. Returns `None` if it is sure to fail,
/// because operands are missing or the init code is too long.
fn create2_address(interpreter: &Interpreter) -> Option<Address> {
    let operand = |depth| interpreter.stack.peek(depth).ok();
    // The operands, from the top of the stack, are the value, the offset, the length and the salt.
    let len = operand(2)?.try_into().ok().filter(|len| *len <= MAX_INIT_CODE)?;
    let memory = interpreter.memory.context_memory();
    // The instruction has not expanded the memory yet. The bytes that it would add are zero.
    let stored = memory.get(operand(1)?.saturating_to::<usize>()..).unwrap_or_default();
    let mut code = stored[..stored.len().min(len)].to_vec();
    code.resize(len, 0);
    Some(interpreter.input.target_address().create2_from_code(operand(3)?.to_be_bytes(), code))
}

/// Looks up what a CREATE or CREATE2 depends on before its frame starts. The check for an address
/// collision comes later, in the inspector's `create` hook.
fn load_dependencies_of_create(interpreter: &Interpreter, context: &mut CallContext<'_>) {
    let (journal, creator) = (&mut context.journaled_state, interpreter.input.target_address());
    // The journal's nonce counts the contracts that were created earlier in this call.
    let nonce = journal.inner.state.get(&creator).map_or(0, |account| account.info.nonce);
    let (state, is_create2) =
        (&mut journal.database, interpreter.bytecode.opcode() == opcode::CREATE2);
    if interpreter.stack.peek(0).is_ok_and(|value| !value.is_zero()) {
        state.need(creator, Field::Balance);
    }
    if !is_create2 {
        state.need(creator, Field::Nonce);
    }
    // From Amsterdam on, the instruction charges for the new account unless that exists already.
    if state.rules.has(SpecId::AMSTERDAM) {
        let created =
            if is_create2 { create2_address(interpreter) } else { Some(creator.create(nonce)) };
        created.into_iter().for_each(|created| state.need_existence(created));
    }
}

/// Looks up what the instruction about to run depends on.
fn load_dependencies(interpreter: &Interpreter, context: &mut CallContext<'_>) {
    let state = &mut context.journaled_state.database;
    // A missing operand reads as zero. The instruction itself then fails with a stack underflow.
    let operand = |depth| interpreter.stack.peek(depth).unwrap_or_default();
    let address = |depth| Address::from_word(operand(depth).into());
    let own = interpreter.input.target_address();
    match interpreter.bytecode.opcode() {
        opcode::BALANCE => _ = state.need(address(0), Field::Balance),
        opcode::SELFBALANCE => _ = state.need(own, Field::Balance),
        opcode::EXTCODESIZE | opcode::EXTCODECOPY => _ = state.need(address(0), Field::Code),
        // The guard looks up the code. Without code, the result is zero for an empty account and
        // the hash of no bytes for any other.
        opcode::EXTCODEHASH if state.need(address(0), Field::Code) == KECCAK256_EMPTY => {
            state.need_existence(address(0))
        }
        call @ (opcode::CALL | opcode::CALLCODE | opcode::DELEGATECALL | opcode::STATICCALL) => {
            state.need_callee(address(1));
            match call {
                opcode::CALL => state.need_for_payment(own, address(1), operand(2)),
                // CALLCODE sends its value to the calling contract itself.
                opcode::CALLCODE => state.need_for_payment(own, own, operand(2)),
                _ => {}
            }
        }
        opcode::CREATE | opcode::CREATE2 => load_dependencies_of_create(interpreter, context),
        opcode::SELFDESTRUCT => {
            state.need(own, Field::Balance);
            state.need_existence(address(0));
        }
        opcode::CHAINID => {
            context.cfg.chain_id = state.attempt(|state| state.archive.chain_id());
        }
        // These read the block, or behave differently on some chains. revm has its own copy of the
        // header, which is refreshed after the field has been loaded.
        instruction @ (opcode::GASPRICE | opcode::BLOCKHASH..=opcode::SLOTNUM) => {
            state.attempt(|state| state.load_for(instruction));
            context.block = state.env.clone();
        }
        _ => {}
    }
}

impl Inspector<CallContext<'_>> for DependencyInspector {
    #[inline]
    fn step(&mut self, interpreter: &mut Interpreter, context: &mut CallContext<'_>) {
        self.steps = self.steps.wrapping_add(1);
        if self.steps.is_multiple_of(STEPS_BETWEEN_CHECKS) {
            context.journaled_state.database.check_limits();
        }
        // Only opcodes in these two ranges read accounts or the block, so most steps skip the
        // lookup.
        if matches!(interpreter.bytecode.opcode(), opcode::BALANCE..=opcode::SLOTNUM | opcode::CREATE..)
        {
            load_dependencies(interpreter, context);
        }
        // The reason given here is never reported, because the attempt's outcome is discarded. Each
        // outer frame is halted in the same way at its next instruction.
        if context.journaled_state.database.stop.is_some() {
            interpreter.halt(InstructionResult::OutOfGas);
        }
    }

    /// A precompile can take long without executing any instruction, so the limits are checked here
    /// too.
    fn call_end(&mut self, context: &mut CallContext<'_>, _: &CallInputs, _: &mut CallOutcome) {
        context.journaled_state.database.check_limits();
    }

    fn create(
        &mut self,
        context: &mut CallContext<'_>,
        inputs: &mut CreateInputs,
    ) -> Option<CreateOutcome> {
        let journal = &mut context.journaled_state;
        let creator = journal.inner.state.get(&inputs.caller());
        let created = inputs.created_address(creator.map_or(0, |account| account.info.nonce));
        // Creation fails if the address already has a nonce or code.
        for field in [Field::Nonce, Field::Code] {
            journal.database.need(created, field);
        }
        None
    }

    /// A contract that is too large for Ethereum may be valid on Polygon, so revm's failure cannot
    /// be reported as the outcome there.
    fn create_end(
        &mut self,
        context: &mut CallContext<'_>,
        _: &CreateInputs,
        outcome: &mut CreateOutcome,
    ) {
        let state = &mut context.journaled_state.database;
        if state.rules.family == Family::Polygon
            && *outcome.instruction_result() == InstructionResult::CreateContractSizeLimit
        {
            let why = "it deploys more code than Ethereum allows, and Polygon has a higher limit";
            state.attempt::<()>(|_| Err(difference(why)));
        }
    }
}
