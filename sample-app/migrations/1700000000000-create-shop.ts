import type { MigrationInterface, QueryRunner } from 'typeorm'

export class CreateShop1700000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    await runner.query(`CREATE TABLE customer (
      id serial PRIMARY KEY,
      name text NOT NULL,
      is_preferred boolean NOT NULL DEFAULT false,
      features bit(8) NOT NULL DEFAULT '00000000')`)
    await runner.query(`CREATE TABLE orders (
      id serial PRIMARY KEY,
      customer_id integer NOT NULL REFERENCES customer,
      total integer NOT NULL)`)
    await runner.query('CREATE INDEX orders_customer_id ON orders (customer_id)')
    await runner.query(`INSERT INTO customer (name, is_preferred)
      VALUES ('Corner Bakery', true), ('Harbour Books', true), ('Hill Garage', false)`)
    await runner.query('INSERT INTO orders (customer_id, total) VALUES (1, 80), (1, 45), (2, 30), (3, 500)')
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('DROP TABLE orders, customer')
  }
}
