// A Modbus TCP server on modbus-serial. Arguments: a port, and JSON of input and holding registers by
// address. It prints "=" once it listens, and then each write.
const { ServerTCP } = require("modbus-serial");

const { input, holding } = JSON.parse(process.argv[3]);
const read = (table) => (address) => {
  if (!(address in table)) throw { modbusErrorCode: 2 };
  return table[address];
};
const vector = {
  getInputRegister: read(input),
  getHoldingRegister: read(holding),
  setRegister: (address, value) => {
    holding[address] = value;
    console.log("=" + JSON.stringify({ result: [address, value] }));
  },
};
new ServerTCP(vector, { host: "127.0.0.1", port: Number(process.argv[2]) }).on("initialized", () => console.log("={}"));
process.stdin.on("end", () => process.exit(0)).resume();
