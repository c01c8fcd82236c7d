import {
  Column,
  CreateDateColumn,
  Entity,
  Index,
  JoinColumn,
  ManyToOne,
  PrimaryGeneratedColumn,
} from 'typeorm'
import { Customer } from './customer'

@Entity('orders')
export class Order {
  @PrimaryGeneratedColumn() id!: number
  @Column('numeric', { precision: 12, scale: 2 }) total!: string

  @Index('orders_placed_at')
  @CreateDateColumn({ name: 'placed_at' })
  placedAt!: Date

  @Index('orders_customer_id')
  @ManyToOne(() => Customer, { nullable: false })
  @JoinColumn({ name: 'customer_id', foreignKeyConstraintName: 'orders_customer_id_fkey' })
  customer!: Customer
}
