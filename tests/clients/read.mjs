// Prints what ethers, viem and a Hardhat fork read at some blocks, for comparing two servers.
//
//     node read.mjs URL TOKEN HOLDER BLOCK...

import { Contract, JsonRpcProvider } from "ethers";
import hardhat from "hardhat";
import { createPublicClient, http, parseAbi } from "viem";

const [url, token, holder, ...blocks] = process.argv.slice(2);
const abi = [
  "function balanceOf(address) view returns (uint256)",
  "function transfer(address, uint256) returns (bool)",
];
const ethers = new JsonRpcProvider(url);
const viem = createPublicClient({ transport: http(url) });
const contract = new Contract(token, abi, ethers);

const fees = await ethers.getFeeData();
const estimated = await viem.estimateFeesPerGas();
console.log("fees", fees.maxFeePerGas > 0n, estimated.maxFeePerGas > 0n);

for (const number of blocks.map(Number)) {
  const block = await ethers.getBlock(number);
  const units = await contract.balanceOf(holder, { blockTag: number });
  console.log("ethers", block.hash, block.transactions, units);
  console.log("ethers", await ethers.getBalance(holder, number));

  const blockNumber = BigInt(number);
  const read = { address: token, abi: parseAbi(abi), functionName: "balanceOf", args: [holder] };
  const { hash, transactions, timestamp } = await viem.getBlock({ blockNumber });
  console.log("viem", hash, transactions, timestamp);
  console.log("viem", await viem.readContract({ ...read, blockNumber }));

  const send = (method, ...params) => hardhat.network.provider.send(method, params);
  const data = (name, ...args) => contract.interface.encodeFunctionData(name, args);
  await send("hardhat_reset", { forking: { jsonRpcUrl: url, blockNumber: number } });
  await send("hardhat_impersonateAccount", holder);
  await send("eth_sendTransaction", { from: holder, to: token, data: data("transfer", token, 1) });
  const left = await send("eth_call", { to: token, data: data("balanceOf", holder) });
  console.log("hardhat", BigInt(left), BigInt(left) === units - 1n);
}
ethers.destroy();
