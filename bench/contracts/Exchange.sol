// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Token} from "./Token.sol";

// As in Token.sol, src/signed/world.rs depends on the order of the variables.

/// A constant-product market in two tokens, with a fee of 0.3% and time-weighted prices.
contract Pair {
    Token[2] public tokens;
    uint112 private firstReserve;
    uint112 private secondReserve;
    uint32 private updatedAt;
    uint256[2] public priceSums;
    /// 1 when idle and 2 during a swap.
    uint256 private guard;

    event Reserves(uint256 first, uint256 second);
    event Swap(address indexed caller, address indexed to, Token sold, uint256 paid, uint256 received);

    /// Exchanges the amount of `sold` that the pair holds beyond its reserve.
    function swap(Token sold, address to) external returns (Token bought, uint256 received) {
        require(guard == 1, "reentered");
        guard = 2;
        uint256 side = address(sold) == address(tokens[0]) ? 0 : 1;
        require(address(sold) == address(tokens[side]), "not traded here");
        bought = tokens[1 - side];

        uint256[2] memory reserves = [uint256(firstReserve), secondReserve];
        accumulatePrices(reserves);
        uint256 paid = sold.balanceOf(address(this)) - reserves[side];
        received = reserves[1 - side] * paid * 997 / (reserves[side] * 1000 + paid * 997);
        require(received > 0 && bought.transfer(to, received), "nothing bought");

        reserves[side] += paid;
        reserves[1 - side] = bought.balanceOf(address(this));
        require((reserves[0] | reserves[1]) <= type(uint112).max, "reserve too large");
        (firstReserve, secondReserve) = (uint112(reserves[0]), uint112(reserves[1]));
        emit Reserves(reserves[0], reserves[1]);
        emit Swap(msg.sender, to, sold, paid, received);
        guard = 1;
    }

    function accumulatePrices(uint256[2] memory reserves) private {
        uint256 elapsed = block.timestamp - updatedAt;
        if (elapsed == 0) return;
        priceSums[0] += (reserves[1] << 112) / reserves[0] * elapsed;
        priceSums[1] += (reserves[0] << 112) / reserves[1] * elapsed;
        updatedAt = uint32(block.timestamp);
    }
}

/// Swaps along a route of pairs, each of which pays the next.
contract Router {
    function swap(Token token, uint256 amount, uint256 least, Pair[] calldata route) external {
        require(token.transferFrom(msg.sender, address(route[0]), amount), "not paid");
        for (uint256 hop = 0; hop < route.length; hop++) {
            address to = hop + 1 < route.length ? address(route[hop + 1]) : msg.sender;
            (token, amount) = route[hop].swap(token, to);
        }
        require(amount >= least, "price moved");
    }
}
