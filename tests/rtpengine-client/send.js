// Sends commands as a drachtio application does, and prints the replies.
//
//     node send.js HOST PORT '[["ping", {}], ["query", {"call-id": "fire"}]]'
const { Client } = require('rtpengine-client');

async function main([host, port, commands]) {
  const client = new Client({ timeout: 15000, localAddress: '127.0.0.1' });
  // The library raises this for a reply that it cannot parse, and for one that it did not ask for.
  client.on('error', fail);
  const replies = [];
  for (const [name, options] of JSON.parse(commands)) {
    replies.push(await client[name](Number(port), host, options));
  }
  client.close();
  console.log(JSON.stringify(replies));
}

function fail(error) {
  console.error(error);
  process.exit(1);
}

main(process.argv.slice(2)).catch(fail);
