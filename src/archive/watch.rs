//! Tells [`State`] what each instruction is about to depend on.

use alloy_primitives::{Address, KECCAK256_EMPTY, U256};
use revm::bytecode::opcode;
use revm::context::{BlockEnv, CfgEnv, TxEnv};
use revm::context_interface::CreateScheme;
use revm::interpreter::interpreter_types::{InputsTr, Jumps};
use revm::interpreter::{
    CallInputs, CallOutcome, CreateInputs, CreateOutcome, InstructionResult, Interpreter,
};
use revm::primitives::hardfork::SpecId;
use revm::{Context, Inspector};

use super::state::State;
use crate::{Field, HeaderField};

/// The clock is read once for this many instructions, and after each call.
const STEPS_TO_A_LOOK: u32 = 128;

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
        if !value.is_zero() || !self.rules.spec.is_enabled_in(SpecId::SPURIOUS_DRAGON) {
            self.need_existence(payee);
        }
    }

    /// The field of the header that an instruction reads.
    fn header_field(&self, instruction: u8) -> Option<HeaderField> {
        let has = |spec| self.rules.spec.is_enabled_in(spec);
        Some(match instruction {
            opcode::COINBASE => HeaderField::Miner,
            opcode::TIMESTAMP => HeaderField::Timestamp,
            opcode::DIFFICULTY if has(SpecId::MERGE) => HeaderField::MixHash,
            opcode::DIFFICULTY => HeaderField::Difficulty,
            opcode::GASLIMIT => HeaderField::GasLimit,
            opcode::BLOBBASEFEE if has(SpecId::CANCUN) => HeaderField::ExcessBlobGas,
            opcode::SLOTNUM if has(SpecId::AMSTERDAM) => HeaderField::SlotNumber,
            _ => return None,
        })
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
        opcode::SELFDESTRUCT => {
            state.need(own, Field::Balance);
            state.need_existence(address(0));
        }
        opcode::NUMBER | opcode::BLOCKHASH => state.need_block("number"),
        opcode::CHAINID => {
            scene.cfg.chain_id = state.attempt(|state| state.archive.chain_id());
        }
        other if let Some(field) = state.header_field(other) => {
            state.need_header(field);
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
        if matches!(machine.bytecode.opcode(), opcode::BALANCE..=opcode::SLOTNUM | opcode::CALL..) {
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
        let (journal, maker) = (&mut scene.journaled_state, inputs.caller());
        let nonce = journal.inner.state.get(&maker).map_or(0, |maker| maker.info.nonce);
        let state = &mut journal.database;
        if !inputs.value().is_zero() {
            state.need(maker, Field::Balance);
        }
        let made = match inputs.scheme() {
            CreateScheme::Create2 { salt } => {
                maker.create2_from_code(salt.to_be_bytes(), inputs.init_code())
            }
            _ => {
                state.need(maker, Field::Nonce);
                maker.create(nonce)
            }
        };
        // It fails where a contract is already.
        [Field::Nonce, Field::Code].into_iter().for_each(|field| _ = state.need(made, field));
        None
    }
}
