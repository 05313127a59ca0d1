// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

import {Token} from "./Token.sol";

interface Cheats {
    function prank(address sender) external;
    function rollFork(uint256 number) external;
}

/// Runs on a fork of `testdata/token`.
contract ForkTest {
    Cheats private constant CHEATS = Cheats(address(uint160(uint256(keccak256("hevm cheat code")))));
    Token private constant TOKEN = Token(0xCcCCccccCCCCcCCCCCCcCcCccCcCCCcCcccccccC);
    address private constant HOLDER = 0xaAaAaAaaAaAaAaaAaAAAAAAAAaaaAaAaAaaAaaAa;

    function testTransfersAtAnOldBlock() external {
        CHEATS.rollFork(3);
        require(block.number == 3 && TOKEN.balanceOf(HOLDER) == 749_500_000, "not the old state");
        CHEATS.prank(HOLDER);
        require(TOKEN.transfer(address(this), 5) && TOKEN.balanceOf(address(this)) == 5, "not paid");
    }

    function testSeesTheUpgradeAtTheHead() external view {
        require(TOKEN.balanceOf(HOLDER) == 1_538_750_000, "not the newest state");
    }
}
