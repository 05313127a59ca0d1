//! Tells [`State`] what each instruction is about to depend on.
//!
//! It must do so before the instruction runs. revm acts on the placeholder values of an account that
//! nobody has asked for, and may end an instruction early because of them.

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
use super::state::State;
use crate::Field;

/// The clock is read once for this many instructions, and after each call.
const STEPS_TO_A_LOOK: u32 = 128;
/// More than any fork that limits a constructor's size allows.
const LARGEST_INIT_CODE: usize = 256 << 10;

pub(super) type Scene<'a> = Context<BlockEnv, TxEnv, CfgEnv, State<'a>>;

#[derive(Default)]
pub(super) struct Watch {
    steps: u32,
}

impl State<'_> {
    /// Paying an absent account costs more gas; before EIP-161, so did any call to one.
    fn need_for_payment(&mut self, payer: Address, payee: Address, value: U256) {
        if !value.is_zero() {
            self.need(payer, Field::Balance);
        }
        if !value.is_zero() || !self.rules.has(SpecId::SPURIOUS_DRAGON) {
            self.need_existence(payee);
        }
    }
}

/// The address that the CREATE2 about to run would deploy to, unless it is sure to fail.
fn create2_address(machine: &Interpreter) -> Option<Address> {
    let operand = |depth| machine.stack.peek(depth).ok();
    let len = operand(2)?.try_into().ok().filter(|len| *len <= LARGEST_INIT_CODE)?;
    let memory = machine.memory.context_memory();
    // The instruction has not extended the memory yet, and what it adds is zero.
    let stored = memory.get(operand(1)?.saturating_to::<usize>()..).unwrap_or_default();
    let mut code = stored[..stored.len().min(len)].to_vec();
    code.resize(len, 0);
    Some(machine.input.target_address().create2_from_code(operand(3)?.to_be_bytes(), code))
}

fn note_needs_of_create(machine: &Interpreter, scene: &mut Scene<'_>) {
    let (journal, creator) = (&mut scene.journaled_state, machine.input.target_address());
    let nonce = journal.inner.state.get(&creator).map_or(0, |account| account.info.nonce);
    let (state, is_create2) = (&mut journal.database, machine.bytecode.opcode() == opcode::CREATE2);
    if machine.stack.peek(0).is_ok_and(|value| !value.is_zero()) {
        state.need(creator, Field::Balance);
    }
    if !is_create2 {
        state.need(creator, Field::Nonce);
    }
    // From Amsterdam on, the instruction charges for the new account unless that exists already.
    if state.rules.has(SpecId::AMSTERDAM) {
        let created =
            if is_create2 { create2_address(machine) } else { Some(creator.create(nonce)) };
        created.into_iter().for_each(|created| state.need_existence(created));
    }
}

fn note_needs(machine: &Interpreter, scene: &mut Scene<'_>) {
    let state = &mut scene.journaled_state.database;
    let operand = |depth| machine.stack.peek(depth).unwrap_or_default();
    let address = |depth| Address::from_word(operand(depth).into());
    let own = machine.input.target_address();
    match machine.bytecode.opcode() {
        opcode::BALANCE => _ = state.need(address(0), Field::Balance),
        opcode::SELFBALANCE => _ = state.need(own, Field::Balance),
        opcode::EXTCODESIZE | opcode::EXTCODECOPY => _ = state.need(address(0), Field::Code),
        opcode::EXTCODEHASH if state.need(address(0), Field::Code) == KECCAK256_EMPTY => {
            state.need_existence(address(0))
        }
        call @ (opcode::CALL | opcode::CALLCODE | opcode::DELEGATECALL | opcode::STATICCALL) => {
            state.need_callee(address(1));
            match call {
                opcode::CALL => state.need_for_payment(own, address(1), operand(2)),
                opcode::CALLCODE => state.need_for_payment(own, own, operand(2)),
                _ => {}
            }
        }
        opcode::CREATE | opcode::CREATE2 => note_needs_of_create(machine, scene),
        opcode::SELFDESTRUCT => {
            state.need(own, Field::Balance);
            state.need_existence(address(0));
        }
        opcode::CHAINID => {
            scene.cfg.chain_id = state.attempt(|state| state.archive.chain_id());
        }
        instruction @ (opcode::GASPRICE | opcode::BLOCKHASH..=opcode::SLOTNUM) => {
            state.attempt(|state| state.load_for(instruction));
            scene.block = state.env.clone();
        }
        _ => {}
    }
}

impl Inspector<Scene<'_>> for Watch {
    #[inline]
    fn step(&mut self, machine: &mut Interpreter, scene: &mut Scene<'_>) {
        self.steps = self.steps.wrapping_add(1);
        if self.steps.is_multiple_of(STEPS_TO_A_LOOK) {
            scene.journaled_state.database.check_limits();
        }
        if matches!(machine.bytecode.opcode(), opcode::BALANCE..=opcode::SLOTNUM | opcode::CREATE..)
        {
            note_needs(machine, scene);
        }
        if scene.journaled_state.database.stop.is_some() {
            machine.halt(InstructionResult::OutOfGas);
        }
    }

    fn call_end(&mut self, scene: &mut Scene<'_>, _: &CallInputs, _: &mut CallOutcome) {
        scene.journaled_state.database.check_limits();
    }

    fn create(
        &mut self,
        scene: &mut Scene<'_>,
        inputs: &mut CreateInputs,
    ) -> Option<CreateOutcome> {
        let journal = &mut scene.journaled_state;
        let creator = journal.inner.state.get(&inputs.caller());
        let created = inputs.created_address(creator.map_or(0, |account| account.info.nonce));
        // It fails where a contract is already.
        for field in [Field::Nonce, Field::Code] {
            journal.database.need(created, field);
        }
        None
    }

    fn create_end(&mut self, scene: &mut Scene<'_>, _: &CreateInputs, outcome: &mut CreateOutcome) {
        let state = &mut scene.journaled_state.database;
        if state.rules.family == Family::Polygon
            && *outcome.instruction_result() == InstructionResult::CreateContractSizeLimit
        {
            let why = "it deploys more code than Ethereum allows, and Polygon has a higher limit";
            state.attempt::<()>(|_| Err(difference(why)));
        }
    }
}
