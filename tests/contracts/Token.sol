// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

/// A token for tests, with a variable of each kind. Anybody may do anything to it.
contract Token {
    struct Config {
        address owner;
        uint32 fee;
        bool paused;
        int16 drift;
        bytes4 tag;
        uint256 cap;
    }

    mapping(address => uint256) internal balances;
    mapping(address => mapping(address => uint256)) public allowance;
    uint256 public totalSupply;
    Config public config;
    string public notice;
    uint64[] public marks;
    mapping(string => int128[3]) public scores;

    function symbol() external pure returns (string memory) {
        return "DEMO";
    }

    function decimals() external pure returns (uint8) {
        return 6;
    }

    function balanceOf(address owner) external view virtual returns (uint256) {
        return balances[owner];
    }

    function mint(address to, uint256 amount) external {
        balances[to] += amount;
        totalSupply += amount;
    }

    function transfer(address to, uint256 amount) external returns (bool) {
        require(balances[msg.sender] >= amount, "not enough");
        balances[msg.sender] -= amount;
        balances[to] += amount;
        return true;
    }

    function approve(address spender, uint256 amount) external returns (bool) {
        allowance[msg.sender][spender] = amount;
        return true;
    }

    function configure(uint32 fee, bool paused, int16 drift) external {
        config = Config(msg.sender, fee, paused, drift, 0xc0ffee00, 1e30);
    }

    function post(string calldata text, uint64 mark) external {
        notice = text;
        marks.push(mark);
        scores["best"][1] = -int128(uint128(mark));
    }

    function clock() external view returns (uint256, uint256) {
        return (block.number, block.timestamp);
    }
}

/// After a split, each token counts twice.
contract SplitToken is Token {
    function balanceOf(address owner) external view override returns (uint256) {
        return 2 * balances[owner];
    }
}

contract Proxy {
    bytes32 private constant TARGET = bytes32(uint256(keccak256("eip1967.proxy.implementation")) - 1);

    function upgradeTo(address target) external {
        bytes32 slot = TARGET;
        assembly {
            sstore(slot, target)
        }
    }

    fallback() external {
        bytes32 slot = TARGET;
        assembly {
            calldatacopy(0, 0, calldatasize())
            let returned := delegatecall(gas(), sload(slot), 0, calldatasize(), 0, 0)
            returndatacopy(0, 0, returndatasize())
            if iszero(returned) { revert(0, returndatasize()) }
            return(0, returndatasize())
        }
    }
}
